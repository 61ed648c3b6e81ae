// The snapshot's layout. proto/shim.h describes it; a test keeps the two in step.
import { foldAscii, MAX_NAME_BYTES } from "../identity/names.js";

export const Layout = {
  snapshotMagic: 0x5342_4453,
  snapshotVersion: 1,
  headerSize: 128,
  missBuckets: 1024,
  missWays: 4,
  missCellSize: 128,
  maxProbes: 1024,
  recordAlignment: 16,
  vouchSeconds: 3,
  lease: 0xffff_ffff,
  slotMix: 0x9e37_79b1,
  fnvBasis: 0x811c_9dc5,
  fnvPrime: 0x0100_0193,
} as const;

/** Where each field of the header is. */
export const Header = {
  magic: 0,
  version: 4,
  retired: 8,
  fileSize: 12,
  slotCount: 16,
  lease: 20,
  vouched: 24,
} as const;

export const KeyKind = {
  userByName: 1,
  userById: 2,
  groupByName: 3,
  groupById: 4,
  groupList: 5,
  scope: 32,
  userBySid: 128,
  groupBySid: 129,
  groupListBySid: 130,
} as const;

export const SLOTS_OFFSET = Layout.headerSize + Layout.missBuckets * Layout.missWays * Layout.missCellSize;
export const RECORD_HEADER_SIZE = 16;
export const WITHDRAWN = 0;

const KEY_HEADER_SIZE = 2;
const { fnvBasis, fnvPrime } = Layout;

export interface Key {
  readonly bytes: Buffer;
  readonly hash: number;
}

function toKey(bytes: Buffer): Key {
  let hash: number = fnvBasis;
  for (let at = 0; at < bytes.length; at++) hash = Math.imul(hash ^ (bytes[at] ?? 0), fnvPrime);
  return { bytes, hash: (hash ^ (hash >>> 15)) >>> 0 };
}

function emptyKey(kind: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(KEY_HEADER_SIZE + length);
  bytes[0] = kind;
  bytes[1] = length;
  return bytes;
}

/** One key for each distinct name that a shim could ask for. */
export function nameKeys(kind: number, names: readonly string[]): Key[] {
  const keys: Key[] = [];
  for (const name of new Set(names.map(foldAscii))) {
    const length = Buffer.byteLength(name);
    if (length > MAX_NAME_BYTES) continue;
    const bytes = emptyKey(kind, length);
    bytes.write(name, KEY_HEADER_SIZE);
    keys.push(toKey(bytes));
  }
  return keys;
}

export function idKey(kind: number, id: number): Key {
  const bytes = emptyKey(kind, 4);
  bytes.writeUInt32LE(id, KEY_HEADER_SIZE);
  return toKey(bytes);
}

/** Rounds down, so that nothing outlives its time. */
export function toSeconds(milliseconds: number): number {
  return Math.min(Math.max(Math.floor(milliseconds / 1000), 1), Layout.lease - 1);
}

export function word(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

function alignedSize(keysSize: number, payloadSize: number): number {
  return RECORD_HEADER_SIZE + Math.ceil((keysSize + payloadSize) / Layout.recordAlignment) * Layout.recordAlignment;
}

/** These three read a record's header alone. */
export function recordSize(record: Buffer): number {
  return alignedSize(record.readUInt32LE(8), record.readUInt32LE(12));
}

export function recordKeysEnd(record: Buffer): number {
  return RECORD_HEADER_SIZE + record.readUInt32LE(8);
}

export function recordExpiry(record: Buffer): number {
  return record.readUInt32LE(0);
}

export function recordKeys(record: Buffer): Key[] {
  const keys: Key[] = [];
  const end = recordKeysEnd(record);
  for (let at = RECORD_HEADER_SIZE; at < end; ) {
    const next = at + KEY_HEADER_SIZE + record.readUInt8(at + 1);
    keys.push(toKey(record.subarray(at, next)));
    at = next;
  }
  return keys;
}

/** Sets the checksum of a record that is otherwise complete. */
export function seal(record: Buffer): Buffer {
  let checksum = Math.imul(Math.imul(fnvBasis ^ record.readInt32LE(8), fnvPrime) ^ record.readInt32LE(12), fnvPrime);
  for (let lane = 0; lane < 4; lane++) {
    let sum = 0;
    let weighted = 0;
    for (let at = RECORD_HEADER_SIZE + lane * 4; at < record.length; at += Layout.recordAlignment) {
      sum = (sum + record.readInt32LE(at)) | 0;
      weighted = (weighted + sum) | 0;
    }
    checksum = Math.imul(Math.imul(checksum ^ sum, fnvPrime) ^ weighted, fnvPrime);
  }
  record.writeInt32LE(checksum, 4);
  return record;
}

export function encodeRecord(keys: readonly Key[], payload: Uint8Array, expires: number): Buffer {
  const keysSize = keys.reduce((size, key) => size + key.bytes.length, 0);
  const record = Buffer.allocUnsafe(alignedSize(keysSize, payload.length));
  record.writeUInt32LE(expires, 0);
  record.writeUInt32LE(keysSize, 8);
  record.writeUInt32LE(payload.length, 12);
  let at = RECORD_HEADER_SIZE;
  for (const part of [...keys.map((key) => key.bytes), payload]) {
    record.set(part, at);
    at += part.length;
  }
  return seal(record.fill(0, at));
}
