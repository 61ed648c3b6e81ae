import { parseSid } from "../../identity/sid.js";
import type { LoginContext } from "../../login/login.js";
import type { Client } from "./handler.js";
import type { RequestMessage } from "./message.js";
import { Flag, Request } from "./structures.js";

/** The program names itself, so the service is for the audit line alone. */
export function contextOf({ fixed }: RequestMessage, { caller }: Client): LoginContext {
  return { caller, service: `winbind:${Request.client.program.read(fixed)}` };
}

/** Undefined for a list that is not valid, which must not pass for "no rule". */
export function parseRequiredSids(list: string): string[] | undefined {
  if (list === "") return [];
  const sids = list.split(",").filter((item) => item !== "");
  return sids.length > 0 && sids.every((sid) => parseSid(sid)) ? sids : undefined;
}

/** No current client of a member asks for these. */
export function asksUnsupportedForm({ flags }: RequestMessage): boolean {
  return (flags & (Flag.infoAsNdr | Flag.afsToken)) !== 0;
}
