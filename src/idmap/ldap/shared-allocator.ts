import { SidbridgeError } from "../../identity/errors.js";
import type { IdQuery } from "../../identity/ids.js";
import { absent, found, type Lookup, unavailable } from "../../identity/lookup.js";
import type { Sid } from "../../identity/sid.js";
import { audit } from "../../log/log.js";
import { rangeIsFull } from "../allocator.js";
import { type BackendContext, unmapped } from "../backend.js";
import type { IdAnswer, Unmapped } from "../id-mapper.js";
import { Limiter } from "../limiter.js";
import type { Mapping } from "../store/mappings.js";
import type { SharedTable } from "./shared-table.js";

export type WithTable = <T>(work: (table: SharedTable) => Promise<T>) => Promise<T>;

interface Wish {
  readonly sid: Sid;
  readonly type: IdQuery["type"];
  readonly answer: Promise<IdAnswer>;
  grant(answer: IdAnswer): void;
}

const WISHES_PER_ROUND = 25;

/** What the table says of a SID. */
export function answerFrom(mappings: readonly Mapping[], sid: Sid): IdAnswer {
  const [first, ...others] = mappings.filter((mapping) => mapping.sid === sid);
  if (first === undefined) return absent;
  const { type, id } = first;
  const rival = others.find((other) => other.id !== id || other.type !== type);
  return rival ? unmapped(`the shared table gives it both ${id} and ${rival.id}`) : found({ type, id });
}

/**
 * Allocates in the shared table, as winbind does and so beside it: first the counter moves, then the entry is
 * added. Lookups that wait at the same time share one move of the counter.
 */
export class SharedAllocator {
  readonly #context: BackendContext;
  readonly #withTable: WithTable;
  readonly #turn = new Limiter(1);
  readonly #wishes = new Map<Sid, Wish>();
  /** Ids taken from the pool for SIDs that another member then mapped first. They serve the next ones. */
  readonly #spare = { uid: [] as number[], gid: [] as number[] };
  #highestNext: number | undefined;

  constructor(context: BackendContext, withTable: WithTable) {
    this.#context = context;
    this.#withTable = withTable;
  }

  /** As of this member's last allocation. */
  used(): number | undefined {
    const { low, high } = this.#context.range;
    return this.#highestNext === undefined ? undefined : Math.min(this.#highestNext, high + 1) - low;
  }

  map(sid: Sid, type: IdQuery["type"]): Promise<IdAnswer> {
    const waiting = this.#wishes.get(sid);
    if (waiting !== undefined) return waiting.answer;
    let grant: Wish["grant"] = () => {};
    const answer = new Promise<IdAnswer>((resolve) => {
      grant = (result): void => {
        this.#wishes.delete(sid);
        resolve(result);
      };
    });
    this.#wishes.set(sid, { sid, type, answer, grant });
    void this.#turn.run(() => this.#round());
    return answer;
  }

  allocateId(type: IdQuery["type"]): Promise<Lookup<number> | Unmapped> {
    return this.#turn.run(async () => {
      const [id] = await this.#withTable((table) => this.#freeIds(table, type, 1));
      if (id === undefined) return rangeIsFull(type, this.#context.range);
      audit(this.#context.log, "mapping", { change: "allocated", type, id }, `allocated ${type} ${id}, for no SID`);
      return found(id);
    });
  }

  async #round(): Promise<void> {
    if (this.#wishes.size === 0) return;
    try {
      await this.#withTable((table) => this.#grantSome(table));
    } catch (cause) {
      for (const wish of [...this.#wishes.values()]) wish.grant(unavailable(cause));
    }
  }

  async #grantSome(table: SharedTable): Promise<void> {
    // Asked again here, on the writer: the first search may have gone to a replica, or be old by now.
    const open = await this.#grantMapped(table, [...this.#wishes.values()].slice(0, WISHES_PER_ROUND));
    const lost: Wish[] = [];
    for (const type of ["uid", "gid"] as const) {
      const wishes = open.filter((wish) => wish.type === type);
      const ids = await this.#freeIds(table, type, wishes.length);
      for (const wish of wishes) {
        const id = ids.shift();
        if (id === undefined || !(await table.add({ sid: wish.sid, type, id }))) {
          lost.push(wish);
          if (id !== undefined) ids.unshift(id);
        } else this.#grantNew(wish, id);
      }
      this.#spare[type].push(...ids);
    }
    for (const wish of await this.#grantMapped(table, lost)) wish.grant(this.#failure(wish));
  }

  /** Returns the wishes that the table has no answer to. */
  async #grantMapped(table: SharedTable, wishes: readonly Wish[]): Promise<Wish[]> {
    const mappings = await table.bySids(wishes.map(({ sid }) => sid));
    return wishes.filter((wish) => {
      const answer = answerFrom(mappings, wish.sid);
      if (answer !== absent) wish.grant(answer);
      return answer === absent;
    });
  }

  #grantNew({ sid, type, grant }: Wish, id: number): void {
    const fields = { change: "allocated", sid, type, id };
    audit(this.#context.log, "mapping", fields, `allocated ${type} ${id} for ${sid} in the shared table`);
    grant(found({ type, id }));
  }

  #failure({ sid, type }: Wish): IdAnswer {
    if (this.#spare[type].length === 0) return rangeIsFull(type, this.#context.range);
    return unavailable(new SidbridgeError("idmap-entry", `the entry sambaSID=${sid} shows no id. Mend or delete it.`));
  }

  /** Fewer than `count` when the range is full. A counter that was set back must not give an id out twice. */
  async #freeIds(table: SharedTable, type: IdQuery["type"], count: number): Promise<number[]> {
    const free: number[] = [];
    while (free.length < count) {
      const spare = this.#spare[type].splice(0, count - free.length);
      const ids = spare.length > 0 ? spare : await this.#takeFromPool(table, type, count - free.length);
      if (ids.length === 0) break;
      const mapped = await table.byIds(ids.map((id) => ({ type, id })));
      free.push(...ids.filter((id) => !mapped.some((mapping) => mapping.id === id)));
    }
    return free;
  }

  async #takeFromPool(table: SharedTable, type: IdQuery["type"], count: number): Promise<number[]> {
    const { range, isUsable } = this.#context;
    let ids: number[] = [];
    const [, next] = await table.take(type, range.low, (from) => {
      ids = [];
      for (let id = Math.max(from, range.low); id <= range.high && ids.length < count; id++) {
        if (isUsable({ type, id })) ids.push(id);
      }
      return (ids.at(-1) ?? from - 1) + 1;
    });
    this.#highestNext = Math.max(this.#highestNext ?? range.low, next);
    return ids;
  }
}
