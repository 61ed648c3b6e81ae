/** A security identifier in its one canonical spelling, so that equal SIDs are equal strings. */
export type Sid = string & { readonly brand: "Sid" };

const MAX_SUB_AUTHORITIES = 15;
const MAX_U32 = 0xffff_ffff;
const MAX_AUTHORITY = 2 ** 48 - 1;
const SID_TEXT = /^S-1-(\d{1,15}|0x[\da-f]{1,12})((?:-\d{1,10}){0,15})$/i;

export const BUILTIN_DOMAIN = "S-1-5-32" as Sid;
export const UNIX_USERS_DOMAIN = "S-1-22-1" as Sid;
export const UNIX_GROUPS_DOMAIN = "S-1-22-2" as Sid;

function format(authority: number, subAuthorities: readonly number[]): Sid {
  // [MS-DTYP] 2.4.2.1: an authority past 32 bits is written in hexadecimal.
  const head = authority > MAX_U32 ? `0x${authority.toString(16).padStart(12, "0")}` : authority;
  return ["S-1", head, ...subAuthorities].join("-") as Sid;
}

export function parseSid(text: string): Sid | undefined {
  const [, authorityText, tail] = SID_TEXT.exec(text) ?? [];
  if (authorityText === undefined || tail === undefined) return undefined;
  const authority = Number(authorityText);
  const subAuthorities = tail.split("-").slice(1).map(Number);
  if (authority > MAX_AUTHORITY || subAuthorities.some((part) => part > MAX_U32)) return undefined;
  return format(authority, subAuthorities);
}

/** Reads the binary form of [MS-DTYP] 2.4.2.2. Bytes after the SID are ignored. */
export function sidFromBytes(bytes: Buffer): Sid | undefined {
  const count = bytes[1] ?? 0;
  if (bytes[0] !== 1 || count > MAX_SUB_AUTHORITIES || bytes.length < 8 + 4 * count) return undefined;
  const subAuthorities = Array.from({ length: count }, (_, index) => bytes.readUInt32LE(8 + 4 * index));
  return format(bytes.readUIntBE(2, 6), subAuthorities);
}

export function sidToBytes(sid: Sid): Buffer {
  const [authority = 0, ...subAuthorities] = sid.split("-").slice(2).map(Number);
  const bytes = Buffer.alloc(8 + 4 * subAuthorities.length);
  bytes[0] = 1;
  bytes[1] = subAuthorities.length;
  bytes.writeUIntBE(authority, 2, 6);
  for (const [index, part] of subAuthorities.entries()) bytes.writeUInt32LE(part, 8 + 4 * index);
  return bytes;
}

/** The SID without its last number. A SID that is only an authority is its own prefix. */
export function domainOf(sid: Sid): Sid {
  const cut = sid.lastIndexOf("-");
  return cut > "S-1".length ? (sid.slice(0, cut) as Sid) : sid;
}

export function ridOf(sid: Sid): number {
  return Number(sid.slice(sid.lastIndexOf("-") + 1));
}

export function withRid(domain: Sid, rid: number): Sid {
  if (!Number.isInteger(rid) || rid < 0 || rid > MAX_U32) throw new RangeError(`${rid} is not a RID`);
  return `${domain}-${rid}` as Sid;
}

/** Whether the SID names a Windows domain or host (S-1-5-21-x-y-z), as opposed to an account in one. */
export function isDomainSid(sid: Sid): boolean {
  return /^S-1-5-21(-\d+){3}$/.test(sid);
}
