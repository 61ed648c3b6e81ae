import {
  closeSync,
  constants,
  fchmodSync,
  fstatSync,
  ftruncateSync,
  openSync,
  readSync,
  renameSync,
  rmSync,
  statSync,
  writeSync,
} from "node:fs";
import { errorCode } from "../identity/errors.js";
import {
  Header,
  type Key,
  Layout,
  RECORD_HEADER_SIZE,
  recordExpiry,
  recordKeys,
  recordKeysEnd,
  recordSize,
  SLOTS_OFFSET,
  WITHDRAWN,
  word,
} from "./format.js";
import { Misses } from "./misses.js";
import { SLOT_SIZE, Slots } from "./slots.js";

export interface Capacity {
  readonly slots: number;
  readonly recordBytes: number;
}

const SMALLEST: Capacity = { slots: 1 << 14, recordBytes: 8 << 20 };
const LARGEST: Capacity = { slots: 1 << 25, recordBytes: 1 << 30 };
/** The share of slots or bytes at which a successor is begun, and the share of slots at which this file is full. */
const CROWDED = 0.6;
const FULL = 0.75;
const CHECK_BYTES = 128 << 10;

/** Tells the readers of whatever file has this path, of any version, to leave it, once `replace` has taken the path. */
function displace(path: string, replace: () => void): void {
  let old: number | undefined;
  try {
    old = openSync(path, constants.O_RDWR | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  } catch {
    // No reader can have mapped what cannot be opened as a file.
  }
  try {
    replace();
    if (old !== undefined && fstatSync(old).size >= Layout.headerSize) writeSync(old, word(1), 0, 4, Header.retired);
  } finally {
    if (old !== undefined) closeSync(old);
  }
}

export function removeSnapshotFile(path: string): void {
  displace(path, () => rmSync(path, { force: true }));
}

/** One file of fixed size. It is filled under a draft name, where no reader sees it, until it is published. */
export class SnapshotFile {
  readonly misses = new Misses((bytes, position) => this.#write(bytes, position));
  /** Where the records begin. */
  readonly start: number;
  readonly #path: string;
  readonly #descriptor: number;
  readonly #inode: bigint;
  readonly #slots: Slots;
  readonly #size: number;
  readonly #live = { bytes: 0, keys: 0 };
  readonly #header = Buffer.alloc(Layout.headerSize);
  #end: number;
  #checked = 0;
  /** The change time as the last `vouch` left it; undefined once we have written since. */
  #changedAt: bigint | undefined;
  #published = false;

  constructor(path: string, capacity = SMALLEST) {
    this.#path = path;
    this.#slots = new Slots(capacity.slots);
    this.start = SLOTS_OFFSET + capacity.slots * SLOT_SIZE;
    this.#end = this.start;
    this.#size = this.start + capacity.recordBytes;
    rmSync(this.#draftPath, { force: true });
    this.#descriptor = openSync(this.#draftPath, "wx+", 0o600);
    this.#inode = fstatSync(this.#descriptor, { bigint: true }).ino;
  }

  get end(): number {
    return this.#end;
  }

  get #draftPath(): string {
    return `${this.#path}.new`;
  }

  publish(leaseUntil: number, vouchedUntil: number): void {
    // Only the records' space stays sparse: on a full tmpfs, a reader that touched a hole would get SIGBUS.
    const head = this.#header;
    head.writeUInt32LE(Layout.snapshotMagic, Header.magic);
    head.writeUInt32LE(Layout.snapshotVersion, Header.version);
    head.writeUInt32LE(this.#size, Header.fileSize);
    head.writeUInt32LE(this.#slots.count, Header.slotCount);
    head.writeUInt32LE(leaseUntil, Header.lease);
    head.writeUInt32LE(vouchedUntil, Header.vouched);
    this.#write(Buffer.concat([head], SLOTS_OFFSET), 0);
    this.#write(this.#slots.bytes, SLOTS_OFFSET);
    ftruncateSync(this.#descriptor, this.#size);
    fchmodSync(this.#descriptor, 0o644);
    displace(this.#path, () => renameSync(this.#draftPath, this.#path));
    this.#published = true;
  }

  /**
   * Tells readers that the file is current, or throws when another program has removed, replaced or written to it. The
   * change time shows that only while we write nothing ourselves, so the index is also compared, a stretch each time.
   */
  vouch(until: number): void {
    const { ino, size, ctimeNs } = statSync(this.#path, { bigint: true });
    const slots = this.#slots.bytes.subarray(this.#checked, this.#checked + CHECK_BYTES);
    const isIntact =
      ino === this.#inode &&
      Number(size) === this.#size &&
      ctimeNs === (this.#changedAt ?? ctimeNs) &&
      this.read(0, Layout.headerSize).equals(this.#header) &&
      this.read(SLOTS_OFFSET + this.#checked, slots.length).equals(slots);
    if (!isIntact) throw new Error("another program has changed the snapshot");
    this.#checked = (this.#checked + slots.length) % this.#slots.bytes.length;
    this.setHeader("vouched", until);
    this.#changedAt = fstatSync(this.#descriptor, { bigint: true }).ctimeNs;
  }

  setHeader(field: "retired" | "lease" | "vouched", value: number): void {
    this.#header.writeUInt32LE(value, Header[field]);
    this.#write(word(value), Header[field]);
  }

  close(): void {
    closeSync(this.#descriptor);
    if (!this.#published) rmSync(this.#draftPath, { force: true });
  }

  isCrowded(incomingBytes: number): boolean {
    return (
      this.#slots.used > this.#slots.count * CROWDED ||
      this.#end - this.start + incomingBytes > (this.#size - this.start) * CROWDED
    );
  }

  /** Room for what is live here, for what may arrive while that is copied, and for as much again. */
  successorCapacity(incomingBytes: number): Capacity {
    const slots = 2 ** Math.ceil(Math.log2(this.#live.keys * 3));
    const recordBytes = 3 * (this.#live.bytes + incomingBytes) + (this.#end - this.start) / 2;
    return {
      slots: Math.min(Math.max(slots, SMALLEST.slots), LARGEST.slots),
      recordBytes: Math.min(Math.max(recordBytes, SMALLEST.recordBytes), LARGEST.recordBytes),
    };
  }

  /**
   * The first key names the record's owner, whose earlier record it replaces. Returns false when there is no room in
   * the file or on the disk; the keys then find nothing, rather than something older.
   */
  put(record: Buffer, keys: readonly Key[]): boolean {
    for (const key of keys) this.misses.remove(key);
    const earlier = keys[0] && this.#offsetOf(keys[0]);
    if (earlier && this.#renew(earlier, record, keys)) return true;
    const offset = this.#append(record, keys.length);
    for (const key of keys) {
      if (offset === undefined) this.unlink(key);
      else this.#link(key, offset);
    }
    if (earlier) this.#withdrawAt(earlier);
    return offset !== undefined;
  }

  /** Ends the record that this key finds, for all of its keys. */
  withdraw(key: Key): void {
    const offset = this.#offsetOf(key);
    if (offset) this.#withdrawAt(offset);
  }

  /** Makes this one key find nothing. */
  unlink(key: Key): void {
    const index = this.#slotOf(key);
    if (index === undefined || this.#slots.offsetAt(index) === 0) return;
    this.#slots.vacate(index);
    this.#writeSlot(index);
  }

  /** The keys of the record at this offset that no later record has claimed. */
  keysHeld(record: Buffer, offset: number): Key[] {
    return recordKeys(record).filter((key) => this.#slots.pointsTo(key.hash, offset));
  }

  /** Throws when the range is not within what was written, which only damage can cause. */
  read(position: number, size: number): Buffer {
    const bytes = position + size <= this.#end ? Buffer.allocUnsafe(size) : undefined;
    if (bytes && readSync(this.#descriptor, bytes, 0, size, position) === size) return bytes;
    throw new Error("the snapshot is damaged");
  }

  #readKeys(offset: number): Buffer {
    return this.read(offset, recordKeysEnd(this.read(offset, RECORD_HEADER_SIZE)));
  }

  #slotOf(key: Key): number | undefined {
    return this.#slots.find(key.hash, (offset) =>
      recordKeys(this.#readKeys(offset)).some((held) => held.bytes.equals(key.bytes)),
    );
  }

  /** 0 when the key has no record. */
  #offsetOf(key: Key): number {
    const index = this.#slotOf(key);
    return index === undefined ? 0 : this.#slots.offsetAt(index);
  }

  /** Most puts repeat what is there, and need at most a new expiry. */
  #renew(offset: number, record: Buffer, keys: readonly Key[]): boolean {
    if (offset + record.length > this.#end || !keys.every((key) => this.#slots.pointsTo(key.hash, offset)))
      return false;
    const stored = this.read(offset, record.length);
    if (recordExpiry(stored) === WITHDRAWN || stored.compare(record, 4, record.length, 4) !== 0) return false;
    if (recordExpiry(stored) !== recordExpiry(record)) this.#write(record.subarray(0, 4), offset);
    return true;
  }

  #append(record: Buffer, keyCount: number): number | undefined {
    const offset = this.#end;
    if (offset + record.length > this.#size || this.#slots.used + keyCount > this.#slots.count * FULL) return undefined;
    try {
      this.#write(record, offset);
    } catch (error) {
      if (errorCode(error) === "ENOSPC" || errorCode(error) === "EDQUOT") return undefined;
      throw error;
    }
    this.#end += record.length;
    this.#live.bytes += record.length;
    this.#live.keys += keyCount;
    return offset;
  }

  #link(key: Key, offset: number): void {
    const index = this.#slotOf(key);
    if (index === undefined) throw new Error("the snapshot has no free slot near a key");
    this.#slots.set(index, key.hash, offset);
    this.#writeSlot(index);
  }

  #withdrawAt(offset: number): void {
    const record = this.#readKeys(offset);
    if (recordExpiry(record) === WITHDRAWN) return;
    this.#write(word(WITHDRAWN), offset);
    this.#live.bytes -= recordSize(record);
    this.#live.keys = Math.max(this.#live.keys - recordKeys(record).length, 0);
  }

  #writeSlot(index: number): void {
    const at = index * SLOT_SIZE;
    if (this.#published) this.#write(this.#slots.bytes.subarray(at, at + SLOT_SIZE), SLOTS_OFFSET + at);
  }

  #write(bytes: Uint8Array, position: number): void {
    this.#changedAt = undefined;
    for (let done = 0; done < bytes.length; ) {
      done += writeSync(this.#descriptor, bytes, done, bytes.length - done, position + done);
    }
  }
}
