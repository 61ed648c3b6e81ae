import type { AccountsService, Outcome } from "../../client/api.generated.js";
import type { Principal } from "../../identity/account.js";
import type { Lookup } from "../../identity/lookup.js";
import { chunks } from "../../util/chunks.js";
import { aliasesOf } from "../domain-info.js";
import { badRequest, required } from "./errors.js";
import type { CallContext, Handlers } from "./handler.js";
import { batchFrom, domainFrom, ID_TYPES, nameFrom, oneOf, sidFrom } from "./requests.js";

/** Each unknown name is a request to a controller, whose connection logins need too. */
const NAMES_AT_ONCE = 2;
const ITEMS_AT_ONCE = 50;

type Result<Key extends string, T> = { outcome: Outcome; problem?: string } & { [K in Key]?: T };

function results<Key extends string, T>(key: Key, lookups: readonly Lookup<T>[]): { results: Result<Key, T>[] } {
  const encode = (lookup: Lookup<T>): object => {
    if (lookup.kind === "found") return { outcome: "FOUND", [key]: lookup.value };
    return lookup.kind === "absent" ? { outcome: "ABSENT" } : { outcome: "UNAVAILABLE", problem: lookup.cause.message };
  };
  return { results: lookups.map(encode) as Result<Key, T>[] };
}

/** Works through a batch a part at a time, letting other callers in between. */
async function inParts<T, U>(items: T[], size: number, work: (part: T[]) => Promise<U[]>, { pause }: CallContext): Promise<U[]> {
  const done: U[] = [];
  for (const part of chunks(items, size)) {
    if (done.length > 0) await pause();
    done.push(...(await work(part)));
  }
  return done;
}

export const accounts: Handlers<AccountsService> = {
  async getUser({ name, uid, sid }, { services: { resolver } }) {
    if (name !== undefined) return required(await resolver.userByName(nameFrom(name)), "user");
    if (uid !== undefined) return required(await resolver.userById(uid), "user");
    if (sid !== undefined) return required(await resolver.userBySid(sidFrom(sid)), "user");
    throw badRequest("Give a name, a uid or a SID.");
  },

  async getGroup({ name, gid }, { services: { resolver } }) {
    if (name !== undefined) return required(await resolver.groupByName(nameFrom(name)), "group");
    if (gid !== undefined) return required(await resolver.groupById(gid), "group");
    throw badRequest("Give a name or a gid.");
  },

  async getGroupIds({ name }, { services: { resolver } }) {
    return { gids: required(await resolver.groupList(nameFrom(name)), "user") };
  },

  async getGroupSids({ sid, domainOnly }, { services: { resolver } }) {
    const user = sidFrom(sid);
    return { sids: required(await (domainOnly ? resolver.domainGroups(user) : resolver.allGroups(user)), "user") };
  },

  getAliases({ domain, sids }, { services }) {
    return { sids: aliasesOf(services, domainFrom(services, domain).sid, batchFrom(sids, sidFrom)) };
  },

  async lookupNames({ names }, context) {
    const lookup = (part: string[]): Promise<Lookup<Principal>[]> => Promise.all(part.map((name) => context.services.resolver.lookupName(name)));
    return results("principal", await inParts(batchFrom(names, nameFrom), NAMES_AT_ONCE, lookup, context));
  },

  async lookupSids({ sids }, context) {
    const { resolver } = context.services;
    return results("principal", await inParts(batchFrom(sids, sidFrom), ITEMS_AT_ONCE, (part) => resolver.lookupSids(part), context));
  },

  async mapSids({ sids }, context) {
    const { resolver } = context.services;
    return results("id", await inParts(batchFrom(sids, sidFrom), ITEMS_AT_ONCE, (part) => resolver.sidsToIds(part), context));
  },

  async mapIds({ ids }, context) {
    const { resolver } = context.services;
    const queries = batchFrom(ids, ({ type, id }) => ({ type: oneOf(type, ID_TYPES), id }));
    return results("sid", await inParts(queries, ITEMS_AT_ONCE, (part) => resolver.idsToSids(part), context));
  },

  async *listNames({ kind, domain }, { services }) {
    const only = domain === "" ? undefined : domainFrom(services, domain).name;
    for await (const names of services.resolver.listNames(oneOf(kind, ["user", "group"]), only)) yield { names };
  },

  async *listUsers(_, { services: { resolver } }) {
    for await (const users of resolver.enumerateUsers()) yield { users };
  },

  async *listGroups(_, { services: { resolver } }) {
    for await (const groups of resolver.enumerateGroups()) yield { groups };
  },
};
