import { SnapshotFile } from "./file.js";
import { RECORD_HEADER_SIZE, recordExpiry, recordSize, toSeconds } from "./format.js";

/**
 * Copies the live records of a crowded file into its successor, a step at a time. Meanwhile every change must go to
 * both files: the copy then skips what has been replaced, and the successor has what came later.
 */
export class Compaction {
  readonly successor: SnapshotFile;
  readonly #source: SnapshotFile;
  readonly #end: number;
  #position: number;

  constructor(path: string, source: SnapshotFile, incomingBytes: number) {
    this.successor = new SnapshotFile(path, source.successorCapacity(incomingBytes));
    this.#source = source;
    this.#position = source.start;
    this.#end = source.end;
  }

  /** Works through about so many bytes, and at least one record. Returns true when nothing is left. */
  step(bytes: number): boolean {
    if (this.#position === this.#end) return true;
    const now = toSeconds(Date.now());
    const firstSize = recordSize(this.#source.read(this.#position, RECORD_HEADER_SIZE));
    let rest = this.#source.read(this.#position, Math.max(Math.min(bytes, this.#end - this.#position), firstSize));
    while (rest.length >= RECORD_HEADER_SIZE && rest.length >= recordSize(rest)) {
      const record = rest.subarray(0, recordSize(rest));
      if (recordExpiry(record) > now) this.successor.put(record, this.#source.keysHeld(record, this.#position));
      this.#position += record.length;
      rest = rest.subarray(record.length);
    }
    if (this.#position > this.#end) throw new Error("the snapshot is damaged");
    return this.#position === this.#end;
  }
}
