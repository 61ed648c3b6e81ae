import { Layout } from "./format.js";

export const SLOT_SIZE = 8;

/** Never a record's offset, and not 0, so a search goes on past it. */
const VACATED = 1;

function check(hash: number, offset: number): number {
  return (hash ^ Math.imul(offset, Layout.slotMix)) >>> 0;
}

/** The writer's copy of the hash table. It is all that the writer keeps in memory: keys are compared in the file. */
export class Slots {
  readonly count: number;
  readonly bytes: Uint8Array;
  readonly #words: Uint32Array;
  #used = 0;

  constructor(count: number) {
    this.count = count;
    this.#words = new Uint32Array(count * 2);
    this.bytes = new Uint8Array(this.#words.buffer);
  }

  get used(): number {
    return this.#used;
  }

  /** 0 for an empty slot. */
  offsetAt(index: number): number {
    return this.#words[index * 2 + 1] ?? 0;
  }

  /** The slot of this hash whose record `matches`, else the empty one where it belongs; undefined when there is none. */
  find(hash: number, matches: (offset: number) => boolean): number | undefined {
    for (let probe = 0; probe < Layout.maxProbes; probe++) {
      const index = (hash + probe) & (this.count - 1);
      const offset = this.offsetAt(index);
      if (offset === 0) return index;
      if (offset !== VACATED && this.#words[index * 2] === check(hash, offset) && matches(offset)) return index;
    }
    return undefined;
  }

  pointsTo(hash: number, offset: number): boolean {
    const index = this.find(hash, (candidate) => candidate === offset);
    return index !== undefined && this.offsetAt(index) === offset;
  }

  set(index: number, hash: number, offset: number): void {
    if (this.offsetAt(index) === 0) this.#used++;
    this.#words[index * 2] = check(hash, offset);
    this.#words[index * 2 + 1] = offset;
  }

  vacate(index: number): void {
    this.set(index, 0, VACATED);
  }
}
