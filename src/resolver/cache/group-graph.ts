import type { Sid } from "../../identity/sid.js";

/** Every SID that `next` leads to from the starts, once, with the SID that led to it. Cycles end by themselves. */
export function walk(starts: Iterable<Sid>, next: (sid: Sid) => Iterable<Sid>): Map<Sid, Sid | undefined> {
  const reached = new Map<Sid, Sid | undefined>();
  for (const sid of starts) reached.set(sid, undefined);
  for (const sid of reached.keys()) {
    for (const neighbour of next(sid)) if (!reached.has(neighbour)) reached.set(neighbour, sid);
  }
  return reached;
}

/** The SIDs that are in one list and not in the other. */
export function difference(before: readonly Sid[], after: readonly Sid[]): { added: Sid[]; removed: Sid[] } {
  const [had, has] = [new Set(before), new Set(after)];
  return { added: [...has].filter((sid) => !had.has(sid)), removed: [...had].filter((sid) => !has.has(sid)) };
}

/** The links of membership that records do not hold themselves: upwards, and from a primary group to its users. */
export class GroupGraph {
  // Arrays, since most accounts are in few groups and a Set costs several times the memory.
  readonly #parents = new Map<Sid, Sid[]>();
  readonly #primaryMembers = new Map<Sid, Set<Sid>>();

  parentsOf(member: Sid): readonly Sid[] {
    return this.#parents.get(member) ?? [];
  }

  primaryMembersOf(group: Sid): ReadonlySet<Sid> {
    return this.#primaryMembers.get(group) ?? new Set();
  }

  link(member: Sid, group: Sid): void {
    this.#parents.set(member, this.parentsOf(member).concat(group));
  }

  unlink(member: Sid, group: Sid): void {
    const rest = this.parentsOf(member).filter((parent) => parent !== group);
    if (rest.length > 0) this.#parents.set(member, rest);
    else this.#parents.delete(member);
  }

  linkPrimary(user: Sid, group: Sid): void {
    this.#primaryMembers.set(group, (this.#primaryMembers.get(group) ?? new Set<Sid>()).add(user));
  }

  unlinkPrimary(user: Sid, group: Sid): void {
    this.#primaryMembers.get(group)?.delete(user);
  }
}
