import { encodeRecord, type Key, Layout, WITHDRAWN, word } from "./format.js";

const CELLS = Layout.missBuckets * Layout.missWays;

/** A fixed number of cells, overwritten in place: no flood of misses grows the file or pushes an account out. */
export class Misses {
  readonly #write: (bytes: Uint8Array, position: number) => void;
  readonly #hashes = new Uint32Array(CELLS);
  readonly #expiries = new Uint32Array(CELLS);

  constructor(write: (bytes: Uint8Array, position: number) => void) {
    this.#write = write;
  }

  /** Takes the cell of the same key, else the one that expires first. A name too long for a cell is left out. */
  put(key: Key, expires: number): void {
    const record = encodeRecord([key], new Uint8Array(), expires);
    if (record.length > Layout.missCellSize) return;
    const first = (key.hash % Layout.missBuckets) * Layout.missWays;
    const expiries = this.#expiries.subarray(first, first + Layout.missWays);
    const cell = this.#cellOf(key) ?? first + expiries.indexOf(Math.min(...expiries));
    this.#hashes[cell] = key.hash;
    this.#set(cell, expires, record);
  }

  remove(key: Key): void {
    const cell = this.#cellOf(key);
    if (cell !== undefined) this.#set(cell, WITHDRAWN, word(WITHDRAWN));
  }

  clear(): void {
    for (let cell = 0; cell < CELLS; cell++) {
      if (this.#expiries[cell] !== WITHDRAWN) this.#set(cell, WITHDRAWN, word(WITHDRAWN));
    }
  }

  #cellOf(key: Key): number | undefined {
    const first = (key.hash % Layout.missBuckets) * Layout.missWays;
    for (let cell = first; cell < first + Layout.missWays; cell++) {
      if (this.#hashes[cell] === key.hash && this.#expiries[cell] !== WITHDRAWN) return cell;
    }
    return undefined;
  }

  #set(cell: number, expires: number, bytes: Buffer): void {
    this.#expiries[cell] = expires;
    this.#write(bytes, Layout.headerSize + cell * Layout.missCellSize);
  }
}
