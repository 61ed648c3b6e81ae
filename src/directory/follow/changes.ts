import type { Sid } from "../../identity/sid.js";
import { chunks } from "../../util/chunks.js";
import { LdapRefusal, LdapResult } from "../errors.js";
import { anyOf, atLeast, equals, type Filter, hasSid, present } from "../filter.js";
import { isKind, SIDS_PER_REQUEST } from "../queries/accounts.js";
import { dirSync, dirSyncState, extendedDns, showDeleted, sidOfExtendedDn } from "../wire/controls.js";
import { searchRequest } from "../wire/requests.js";
import { type Sender, searchAll, searchPage } from "../wire/search.js";

/** One domain on one controller. */
export interface Source {
  readonly connection: Sender;
  readonly base: string;
  readonly pageSize: number;
}

/** From this many accounts on, one listing of all is cheaper than asking for each. */
const LIST_ALL_FROM = 2000;

export async function highestUsn({ connection }: Source): Promise<bigint | undefined> {
  const [root] = await searchAll(connection, { base: "", scope: "base", attributes: ["highestCommittedUSN"] });
  return root?.bigint("highestCommittedUSN");
}

/** By default only administrators may read the container of deleted objects. */
export async function showsDeletions({ connection, base }: Source): Promise<boolean> {
  const search = { base: `CN=Deleted Objects,${base}`, attributes: ["isDeleted"], controls: [showDeleted] };
  try {
    const [container] = await searchAll(connection, { ...search, scope: "base" });
    if (container?.text("isDeleted") !== "TRUE") return false;
    // The right to read the container is not the right to list it.
    return (await searchPage(connection, { ...search, scope: "one" }, 1)).entries.length > 0;
  } catch (error) {
    if (error instanceof LdapRefusal) return false;
    throw error;
  }
}

async function synchronise(
  { connection, base }: Source,
  filter: Filter,
  attributes: readonly string[],
  from: Buffer,
): Promise<{ sids: Sid[]; cookie: Buffer }> {
  const sids: Sid[] = [];
  for (let cookie = from; ; ) {
    const controls = [dirSync(cookie), extendedDns];
    const response = await connection.send(searchRequest({ base, filter, attributes, controls }));
    const state = dirSyncState(response);
    if (state === undefined || (state.more && state.cookie.equals(cookie))) {
      throw new LdapRefusal(LdapResult.unwillingToPerform, "DirSync gave no new position");
    }
    // Only changed attributes are sent, so the SID comes from the name.
    for (const entry of response.entries) {
      const sid = sidOfExtendedDn(entry.dn);
      if (sid !== undefined) sids.push(sid);
    }
    cookie = state.cookie;
    if (!state.more) return { sids, cookie };
  }
}

/** The present position. The filter matches nothing, so that the directory is not sent along with it. */
export async function firstCookie(source: Source, attributes: readonly string[]): Promise<Buffer> {
  return (await synchronise(source, equals("sAMAccountName", ":"), attributes, Buffer.alloc(0))).cookie;
}

export function changedSinceCookie(
  source: Source,
  attributes: readonly string[],
  cookie: Buffer,
): Promise<{ sids: Sid[]; cookie: Buffer }> {
  return synchronise(source, present("objectSid"), attributes, cookie);
}

/**
 * Every write takes an update sequence number. When each number up to `last` is on an object that this host can see,
 * none went to a deletion: the changes are `complete`.
 */
export async function changedSinceUsn(
  source: Source,
  from: bigint,
  last: bigint,
): Promise<{ sids: Sid[]; complete: boolean }> {
  const search = {
    base: source.base,
    filter: atLeast("uSNChanged", from + 1n),
    attributes: ["objectSid", "uSNChanged"],
    controls: [showDeleted],
  };
  const entries = await searchAll(source.connection, search, source.pageSize);
  const seen = new Set(
    entries.map((entry) => entry.bigint("uSNChanged")).filter((usn) => usn !== undefined && usn <= last),
  );
  return { sids: entries.flatMap((entry) => entry.sid() ?? []), complete: BigInt(seen.size) === last - from };
}

/** The census: those of these accounts that the controller no longer has. */
export async function missing({ connection, base, pageSize }: Source, sids: readonly Sid[]): Promise<Sid[]> {
  const unseen = new Set(sids);
  const filters =
    sids.length >= LIST_ALL_FROM
      ? [anyOf(isKind("user"), isKind("group"))]
      : [...chunks(sids, SIDS_PER_REQUEST)].map((batch) => anyOf(...batch.map(hasSid)));
  for (const filter of filters) {
    let cookie: Buffer | undefined;
    do {
      const page = await searchPage(connection, { base, filter, attributes: ["objectSid"] }, pageSize, cookie);
      for (const sid of page.entries.flatMap((entry) => entry.sids("objectSid"))) unseen.delete(sid);
      cookie = page.next;
    } while (cookie !== undefined);
  }
  return [...unseen];
}
