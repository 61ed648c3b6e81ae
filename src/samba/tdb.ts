import { SidbridgeError } from "../identity/errors.js";
import { defaultHash, jenkinsHash } from "./tdb-hash.js";

/** A database's records. A key is its bytes, one character each. */
export type TdbRecords = ReadonlyMap<string, Buffer>;

const SIGNATURE = Buffer.from("TDB file\n");
const VERSION = 0x2601196d;
const HEADER = { version: 32, hashSize: 36, marker: 40, recovery: 44, features: 60, mutexSize: 64, size: 168 };
const RECORD = { next: 0, length: 4, keyLength: 8, dataLength: 12, hash: 16, magic: 20, size: 24 };
const MARKER = { defaultHash: 0, jenkinsHash: 0x0bad1a51, features: 0x0bad1a52 };
const MAGIC = { live: 0x26011999, deleted: 0xfee1dead, free: 0xd9fee666, committing: 0xf53bc0e7 };
const MUTEX_FEATURE = 1;
const PADDING_BYTE = 0x42;

/** The message completes the sentence "The file ...". */
export function damage(problem: string): SidbridgeError {
  return new SidbridgeError("damaged-file", problem);
}

/** Also true of a file that was cut within its signature. */
export function looksLikeTdb(bytes: Buffer): boolean {
  return bytes.length > 0 && SIGNATURE.subarray(0, bytes.length).equals(bytes.subarray(0, SIGNATURE.length));
}

class Image {
  readonly bytes: Buffer;
  readonly bigEndian: boolean;

  constructor(bytes: Buffer, bigEndian: boolean) {
    this.bytes = bytes;
    this.bigEndian = bigEndian;
  }

  slice(offset: number, length: number): Buffer {
    if (offset + length > this.bytes.length) throw damage("is cut short or damaged: a part lies past its end");
    return this.bytes.subarray(offset, offset + length);
  }

  word(offset: number): number {
    const word = this.slice(offset, 4);
    return this.bigEndian ? word.readUInt32BE() : word.readUInt32LE();
  }
}

function openImage(bytes: Buffer): Image {
  if (!looksLikeTdb(bytes)) throw damage(bytes.length === 0 ? "is empty" : "is not a TDB file");
  if (bytes.length < HEADER.size) throw damage("is cut short: its header is not whole");
  const image = new Image(bytes, bytes.readUInt32BE(HEADER.version) === VERSION);
  if (image.word(HEADER.version) !== VERSION) throw damage("is damaged, or of an unknown TDB version");
  const marker = image.word(HEADER.marker);
  if (!Object.values(MARKER).includes(marker)) throw damage("is damaged: its header names no known format");
  const features = marker === MARKER.features ? image.word(HEADER.features) : 0;
  if (features > MUTEX_FEATURE) throw damage("is damaged, or uses TDB features that are not known");
  // The mutexes come first, and every offset counts from the second header that follows them.
  return features === 0 ? image : new Image(bytes.subarray(image.word(HEADER.mutexSize)), image.bigEndian);
}

/** Reads the file from end to end, so that a record which its chain has lost is noticed. */
function scan(image: Image, start: number): Map<number, number> {
  const magics = new Map<number, number>();
  const recovery = image.word(HEADER.recovery);
  if (recovery !== 0 && image.word(recovery + RECORD.magic) === MAGIC.committing) {
    throw damage("was left in the middle of a change, which Samba undoes when it next opens the file");
  }
  for (let offset = start; offset < image.bytes.length; ) {
    const magic = image.word(offset + RECORD.magic);
    if ([MAGIC.live, MAGIC.deleted, MAGIC.free].includes(magic) || offset === recovery) {
      magics.set(offset, magic);
      offset += image.slice(offset, RECORD.size + image.word(offset + RECORD.length)).length;
      continue;
    }
    // A crash while the file grew leaves blank space that belongs to no record.
    const blank = image.bytes.subarray(offset).findIndex((byte) => byte !== 0 && byte !== PADDING_BYTE);
    if (blank === -1) break;
    if (blank < RECORD.size) throw damage(`is damaged: there is no record at byte ${offset}`);
    offset += blank;
  }
  return magics;
}

/** The offsets of a chain's records, each of which is taken out of `unvisited`; a loop therefore ends. */
function* chain(image: Image, head: number, unvisited: Map<number, number>): Generator<number> {
  for (let offset = image.word(head); offset !== 0; offset = image.word(offset + RECORD.next)) {
    image.slice(offset, RECORD.size);
    if (!unvisited.delete(offset)) throw damage(`is damaged: a chain leads to byte ${offset}, and no new record`);
    yield offset;
  }
}

function readRecord(image: Image, offset: number): { key: Buffer; data: Buffer } {
  const keyLength = image.word(offset + RECORD.keyLength);
  const dataLength = image.word(offset + RECORD.dataLength);
  if (keyLength + dataLength > image.word(offset + RECORD.length)) {
    throw damage(`is damaged: the record at byte ${offset} overflows`);
  }
  const key = image.slice(offset + RECORD.size, keyLength);
  if (![defaultHash, jenkinsHash].some((hash) => hash(key) === image.word(offset + RECORD.hash))) {
    throw damage(`is damaged: the key at byte ${offset} does not match its hash`);
  }
  return { key, data: image.slice(offset + RECORD.size + keyLength, dataLength) };
}

/** Every record of a TDB file, or a `damaged-file` error: never a part of them. */
export function parseTdb(bytes: Buffer): TdbRecords {
  const image = openImage(bytes);
  const chains = image.word(HEADER.hashSize);
  if (chains === 0) throw damage("is damaged: it has no hash table");
  const heads = image.slice(HEADER.size, 4 * (chains + 1));
  const unvisited = scan(image, HEADER.size + heads.length);
  const records = new Map<string, Buffer>();
  // The first chain is the free list, which alone shows a cut that took only free space.
  for (let index = 0; index <= chains; index++) {
    for (const offset of chain(image, HEADER.size + 4 * index, unvisited)) {
      const magic = image.word(offset + RECORD.magic);
      if ((magic === MAGIC.free) !== (index === 0) && magic !== MAGIC.deleted) {
        throw damage(`is damaged: the record at byte ${offset} is in the wrong chain`);
      }
      if (magic !== MAGIC.live) continue;
      const { key, data } = readRecord(image, offset);
      if (records.has(key.toString("latin1"))) throw damage(`is damaged: the key at byte ${offset} is there twice`);
      records.set(key.toString("latin1"), data);
    }
  }
  if ([...unvisited.values()].includes(MAGIC.live)) throw damage("is damaged: it has a record that no chain leads to");
  return records;
}

/** A value that is text and a closing NUL. */
export function textValue(value: Buffer | undefined): string | undefined {
  return value?.length && value.indexOf(0) === value.length - 1
    ? value.toString("utf8", 0, value.length - 1)
    : undefined;
}

export function numberValue(value: Buffer | undefined): number | undefined {
  return value?.length === 4 ? value.readUInt32LE() : undefined;
}
