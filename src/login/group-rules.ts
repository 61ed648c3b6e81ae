import { found, type Lookup, mapFound } from "../identity/lookup.js";
import { domainOf, parseSid, type Sid } from "../identity/sid.js";
import type { LoginDependencies } from "./dependencies.js";
import { Refusal } from "./verdict.js";

/** Everyone and Authenticated Users. */
const EVERY_USER = ["S-1-1-0", "S-1-5-11"] as Sid[];

type Dependencies = Pick<LoginDependencies, "settings" | "resolver" | "directory" | "log">;

/** The user and all their groups. What a logon has just vouched for stands in for the cached domain groups. */
async function tokenOf({ resolver, directory }: Dependencies, user: Sid, vouched?: readonly Sid[]): Promise<Set<Sid>> {
  const cached = await resolver.allGroups(user);
  if (cached.kind === "unavailable") {
    throw new Refusal("unavailable", `the user's groups are not known: ${cached.cause.message}`);
  }
  if (cached.kind === "absent" && vouched === undefined) throw new Refusal("unknown-user", "the account is gone");
  const domains = new Set(directory.domains().map(({ sid }) => sid));
  const groups = cached.kind === "found" ? cached.value : [];
  const kept = vouched === undefined ? groups : groups.filter((group) => !domains.has(domainOf(group)));
  return new Set([user, ...EVERY_USER, ...kept, ...(vouched ?? [])]);
}

/** The first of the names that is in the token. Throws when none is and one could not be looked up. */
async function firstMatch(
  { resolver, log }: Dependencies,
  rule: string,
  names: readonly string[],
  token: ReadonlySet<Sid>,
): Promise<string | undefined> {
  const resolve = async (name: string): Promise<Lookup<Sid>> => {
    const sid = parseSid(name);
    return sid === undefined ? mapFound(await resolver.lookupName(name), (principal) => principal.sid) : found(sid);
  };
  let doubt: Refusal | undefined;
  // One at a time, so that a later name of a domain that is down does not delay a member of an earlier one.
  for (const name of names) {
    const group = await resolve(name);
    if (group.kind === "found" && token.has(group.value)) return name;
    if (group.kind === "absent") log.warn({ rule, group: name }, `${rule} names a group that does not exist`);
    if (group.kind === "unavailable") {
      doubt = new Refusal("unavailable", `${rule}: cannot look up ${name}: ${group.cause.message}`);
    }
  }
  if (doubt !== undefined) throw doubt;
  return undefined;
}

/** Throws the rule that refuses the user, or says what allows them. */
export async function enforceGroupRules(
  dependencies: Dependencies,
  user: { readonly sid: Sid; readonly vouched?: readonly Sid[] },
  requiredGroups: readonly string[] = [],
): Promise<string> {
  const { allowGroups, denyGroups } = dependencies.settings;
  if (allowGroups.length + denyGroups.length + requiredGroups.length === 0) return "no group rule is set";
  const token = await tokenOf(dependencies, user.sid, user.vouched);
  const denied = await firstMatch(dependencies, "sidbridge:deny groups", denyGroups, token);
  if (denied !== undefined) throw new Refusal("denied-group", `sidbridge:deny groups: a member of ${denied}`);
  const passed: string[] = [];
  for (const [rule, names] of Object.entries({
    "sidbridge:allow groups": allowGroups,
    require_membership_of: requiredGroups,
  })) {
    if (names.length === 0) continue;
    const match = await firstMatch(dependencies, rule, names, token);
    if (match === undefined) throw new Refusal("not-in-group", `${rule}: not a member of ${names.join(", ")}`);
    passed.push(`${rule}: a member of ${match}`);
  }
  return passed.join("; ") || "sidbridge:deny groups: a member of none";
}
