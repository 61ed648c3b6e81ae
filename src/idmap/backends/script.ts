import { quoted } from "../../config/source.js";
import { type IdType, parseId, type UnixId } from "../../identity/ids.js";
import { foundOrAbsent } from "../../identity/lookup.js";
import { parseSid, type Sid } from "../../identity/sid.js";
import { type Backend, unmapped } from "../backend.js";
import type { IdAnswer } from "../id-mapper.js";
import { Program } from "../programs.js";

const TYPES: Readonly<Record<string, IdType>> = { UID: "uid", GID: "gid", XID: "both" };

export function parseIdReply(output: string): UnixId | undefined {
  const [, word = "", digits = ""] = /^([UGX]ID):[ \t]*(\d+)[ \t\r]*(?:\n|$)/.exec(output) ?? [];
  const [type, id] = [TYPES[word], parseId(digits)];
  return type === undefined || id === undefined ? undefined : { type, id };
}

export function parseSidReply(output: string): Sid | undefined {
  return parseSid(/^SID:[ \t]*(\S+)[ \t\r]*(?:\n|$)/.exec(output)?.[1] ?? "");
}

/** Silence and `ERR:` are the usual ways to say no. Anything else may be a mistake, so the log shows it. */
function idAnswer(output: string): IdAnswer {
  const mapped = parseIdReply(output);
  if (mapped !== undefined || /^(ERR|\s*$)/.test(output)) return foundOrAbsent(mapped);
  return unmapped(`the script replied ${quoted(output.trimEnd())}, not UID:n, GID:n or XID:n`);
}

/** Asks a program. As under winbind, only its first line counts, and its exit status does not. */
export function scriptBackend(path: string): Backend {
  const program = new Program(path);
  return {
    sidsToIds: (requests) =>
      Promise.all(requests.map(({ sid }) => program.ask(["SIDTOID", sid], ({ output }) => idAnswer(output)))),
    idsToSids: (ids) =>
      Promise.all(
        ids.map(({ type, id }) =>
          program.ask(["IDTOSID", type.toUpperCase(), String(id)], ({ output }) =>
            foundOrAbsent(parseSidReply(output)),
          ),
        ),
      ),
  };
}
