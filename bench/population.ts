import { SAM } from "../test/lab/controller.js";
import { type Controller, crowd, crowdUser } from "../test/lab/index.js";

export const DOMAIN_USERS_RID = 513;

/** The truth that answers are checked against: from the controller's database and from what the lab put there. */
export class Population {
  readonly users: readonly string[];
  readonly groupCount: number;
  readonly #rids: ReadonlyMap<string, number>;
  readonly #parents = new Map<string, string[]>();

  private constructor(size: number, rids: ReadonlyMap<string, number>) {
    this.users = Array.from({ length: size }, (_, index) => crowdUser(index));
    this.#rids = rids;
    const entries = crowd(size);
    const names = new Map(entries.map((entry) => [entry.dn, String(entry.sAMAccountName)]));
    for (const { sAMAccountName, member = [] } of entries) {
      for (const dn of [member].flat()) {
        const name = names.get(dn) ?? "";
        this.#parents.set(name, [...(this.#parents.get(name) ?? []), String(sAMAccountName)]);
      }
    }
    this.groupCount = entries.length - size;
  }

  static async read(controller: Controller, size: number): Promise<Population> {
    const listing = await controller.ok(["ldbsearch", "-H", SAM, "(sAMAccountName=*)", "sAMAccountName", "objectSid"]);
    const rids = listing.split("\n\n").map((entry): [string, number] => {
      return [/^sAMAccountName: (.*)$/m.exec(entry)?.[1] ?? "", Number(/^objectSid: .*-(\d+)$/m.exec(entry)?.[1])];
    });
    return new Population(size, new Map(rids));
  }

  rid(name: string): number {
    const rid = this.#rids.get(name);
    if (rid === undefined) throw new Error(`the controller has no account ${name}`);
    return rid;
  }

  /** With nesting, and without the primary group. */
  groupsOf(name: string): string[] {
    return [...new Set((this.#parents.get(name) ?? []).flatMap((group) => [group, ...this.groupsOf(group)]))];
  }

  /** Up to `count` users from all over the domain. Samples with different `lane`s (0 to 2) share none. */
  sample(lane: number, count: number): string[] {
    const stride = Math.max(3, Math.floor(this.users.length / count));
    return this.users.filter((_, index) => index % stride === lane).slice(0, count);
  }
}
