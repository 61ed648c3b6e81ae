import type { Principal } from "../identity/account.js";
import type { Sid } from "../identity/sid.js";

/** A BUILTIN or local group of this host, or a Unix group that `groupmap` tied to a SID. */
export interface HostGroup {
  readonly principal: Principal;
  readonly gid: number;
  readonly members: readonly Sid[];
}

/** The groups that this host keeps itself. Every call answers from memory. */
export interface HostGroups {
  /** The host's own account domain: its NetBIOS name and SID. */
  readonly domain: { readonly name: string; readonly sid: Sid };
  all(): readonly HostGroup[];
  /** Reads the groups again if another process has changed them, and says whether one had. Cheap. */
  refresh(): boolean;
}
