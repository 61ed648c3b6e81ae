import { decodeText, splitLines } from "../../config/decode.js";
import { parseBoolean } from "../../config/option.js";
import { foldAscii } from "../../identity/names.js";

const FLAGS = [
  "debug",
  "debug_state",
  "silent",
  "try_first_pass",
  "krb5_auth",
  "cached_login",
  "mkhomedir",
  "pwd_change_prompt",
] as const;
const ARGUMENT_FLAGS = ["use_first_pass", "use_authtok", "try_authtok", "unknown_ok"] as const;
const VALUES = ["require_membership_of", "krb5_ccache_type", "warn_pwd_expire"] as const;

const MAX_LINES = 1000;

type Flag = (typeof FLAGS)[number] | (typeof ARGUMENT_FLAGS)[number];

/** pam_winbind's options, from the module's arguments and from pam_winbind.conf. */
export interface PamOptions {
  readonly flags: ReadonlySet<Flag>;
  readonly requiredGroups?: readonly string[];
  readonly ticketCacheType?: string;
  readonly warnDays?: number;
  /** Mistakes that could let the wrong user in, and so stop the call. */
  readonly errors: readonly string[];
  readonly warnings: readonly string[];
}

interface Setting {
  readonly name: string;
  readonly value: string | undefined;
  /** Where it was written, for messages. */
  readonly origin: string;
  readonly isMisplaced?: boolean;
}

function toSetting(text: string, origin: string): Setting {
  const equals = text.indexOf("=");
  const name = foldAscii((equals < 0 ? text : text.slice(0, equals)).trim()).replace(/[\s-]+/g, "_");
  return { name, value: equals < 0 ? undefined : text.slice(equals + 1).trim(), origin };
}

function unquoted(text: string): string {
  return /^(["']).*\1$/s.test(text) ? text.slice(1, -1) : text;
}

/** Cuts at the first `;` or `#` that opens the line or follows a blank, outside double quotes. */
function withoutComment(line: string): string {
  for (const { 0: token, index } of line.matchAll(/"[^"]*"|(?:^|\s)[;#]/g)) {
    if (!token.startsWith('"')) return line.slice(0, index);
  }
  return line;
}

// The smb.conf parser is not used here: any caller can send this text, and that parser follows includes.
function fileSettings(lines: readonly string[]): Setting[] {
  const settings: Setting[] = [];
  let isGlobal = true;
  for (const [index, line] of lines.entries()) {
    const content = withoutComment(line).trim();
    if (content.startsWith("[") && content.endsWith("]"))
      isGlobal = foldAscii(content.slice(1, -1).trim()) === "global";
    else if (content)
      settings.push({ ...toSetting(content, `pam_winbind.conf line ${index + 1}`), isMisplaced: !isGlobal });
  }
  return settings;
}

function isOneOf<Name extends string>(names: readonly Name[], name: string): name is Name {
  return names.includes(name as Name);
}

function groupNames(value: string): string[] {
  const split = (list: string): string[] => list.split(",").map((name) => unquoted(name.trim()).trim());
  const isQuotedWhole = /^"[^"]*"$|^'[^']*'$/.test(value);
  return split(isQuotedWhole ? unquoted(value) : value).filter(Boolean);
}

/** An argument wins over the file. As in pam_winbind, the first of two arguments counts, and the last of two lines. */
export function readPamOptions(args: readonly string[], file: Buffer | undefined): PamOptions {
  const flags = new Set<Flag>();
  const errors: string[] = [];
  const warnings: string[] = [];
  const values: { requiredGroups?: string[]; ticketCacheType?: string; warnDays?: number } = {};

  /** Returns what is wrong with the setting. */
  function take({ name, value, isMisplaced }: Setting, isArgument: boolean): string | undefined {
    if (isMisplaced) return "belongs under [global]";
    if (isOneOf(ARGUMENT_FLAGS, name) && !isArgument) return "works only as an argument of the module";
    if (isOneOf(FLAGS, name) || isOneOf(ARGUMENT_FLAGS, name)) {
      const isOn = value === undefined || (value !== "" && parseBoolean(unquoted(value)));
      if (isOn === undefined) return "takes yes or no";
      flags[isOn ? "add" : "delete"](name);
      return undefined;
    }
    if (!isOneOf(VALUES, name)) return "is not an option";
    if (value === undefined) return "needs a value after =";
    const text = unquoted(value);
    if (name === "krb5_ccache_type") values.ticketCacheType = text || undefined;
    if (name === "warn_pwd_expire") {
      if (!/^\d{0,6}$/.test(text)) return "takes a number of days";
      values.warnDays = text ? Number(text) : undefined;
    }
    if (name === "require_membership_of") {
      values.requiredGroups = text ? groupNames(value) : undefined;
      if (values.requiredGroups?.length === 0) return "names no group";
    }
    return undefined;
  }

  const lines = file ? splitLines(decodeText(file)) : [];
  if (lines.length > MAX_LINES) errors.push(`pam_winbind.conf has more than ${MAX_LINES} lines`);
  const fromArguments = args.map((text) => toSetting(text, "an argument of pam_sidbridge")).reverse();
  for (const [settings, isArgument] of [
    [fileSettings(lines.slice(0, MAX_LINES)), false],
    [fromArguments, true],
  ] as const) {
    for (const setting of settings) {
      const complaint = take(setting, isArgument);
      const isGrave = isArgument || /require|member/.test(setting.name);
      const line = `${setting.origin}: ${JSON.stringify(setting.name.slice(0, 64))} ${complaint}`;
      if (complaint) (isGrave ? errors : warnings).push(line);
    }
  }
  return { flags, ...values, errors, warnings };
}
