import { type Option, optionKey } from "./option.js";
import { SAMBA3_NAMES } from "./samba3.js";
import { NO_REGISTRY } from "./smb-conf.js";
import { type Findings, type Parameter, quoted } from "./source.js";
import { closestName } from "./suggest.js";
import { OPTIONS } from "./table.js";

const ALWAYS_SEALED = "connections to controllers are always sealed, with AES";

/** Options of winbind's that are accepted and change nothing, and why. */
export const WITHOUT_EFFECT: Readonly<Record<string, string>> = {
  "client ldap sasl wrapping": ALWAYS_SEALED,
  "client schannel": ALWAYS_SEALED,
  "winbind sealed pipes": ALWAYS_SEALED,
  "require strong key": ALWAYS_SEALED,
  "reject md5 servers": ALWAYS_SEALED,
  "create krb5 conf": "no krb5.conf is needed",
  "winbind max domain connections": "requests share a connection without waiting for each other",
  "winbind nss info": "use `unix_nss_info` of the `ad` back end",
  "winbind rpc only": "accounts are always read by LDAP",
  "winbind scan trusted domains": "trusts are always discovered",
  "winbind use krb5 enterprise principals": "a UPN is always looked up in the directory",
  "winbind trusted domains only": "use the `nss` back end",
  "template primary group": "the directory names the primary group",
};

/** Samba's own options that are spelt almost as one of ours. */
const LOOKALIKES = [
  "ldap user suffix",
  "ldap group suffix",
  "ldap machine suffix",
  "ldap ssl ads",
  "winbind debug traceid",
];

const OUR_NAMES = [...Object.values<Option<unknown>>(OPTIONS).map(({ name }) => name), ...SAMBA3_NAMES, "include"];

function unsupported(key: string, value: string): string | undefined {
  if (key === "configbackend" && value === "registry") return NO_REGISTRY;
  if (key === "serverrole" && /controller|^[pb]?dc$/.test(value)) {
    return "a domain controller is not supported: sidbridge runs on members";
  }
  return undefined;
}

function suggestion(name: string): string | undefined {
  const [, head, tail] = /^(\S+ ?\S+) (\S+ ?:.*)$/.exec(name) ?? [];
  if (head !== undefined && closestName(head, ["idmap config"])) return `idmap config ${tail}`;
  const unprefixed = OUR_NAMES.find((ours) => optionKey(ours) === `sidbridge:${optionKey(name)}`);
  // `preload` and `log level` are Samba's too.
  if (unprefixed !== undefined) return undefined;
  return closestName(name, [...OUR_NAMES, ...Object.keys(WITHOUT_EFFECT)]);
}

/** Judges a global parameter that is not in the table. Most are smbd's, and pass in silence. */
export function checkForeignOption(parameter: Parameter, findings: Findings): void {
  const key = optionKey(parameter.name);
  const refusal = unsupported(key, optionKey(parameter.value));
  if (refusal !== undefined) {
    findings.error(parameter, `${parameter.name} = ${parameter.value}: ${refusal}`);
    return;
  }
  // Some of winbind's take a domain after a colon.
  const base = key.replace(/:.*/, "");
  if ([...Object.keys(WITHOUT_EFFECT), ...LOOKALIKES].some((name) => optionKey(name) === base)) return;
  const meant = suggestion(parameter.name);
  const ignored = `unknown option ${quoted(parameter.name)} is ignored`;
  if (meant !== undefined) findings.warn(parameter, `${ignored}; did you mean ${quoted(meant)}?`);
  else if (/^(sidbridge|winbind|idmap|template(?!s))/.test(key)) findings.warn(parameter, ignored);
}
