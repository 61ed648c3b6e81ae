/** `both`: one number serves as the SID's uid and its gid. */
export type IdType = "uid" | "gid" | "both";

export interface UnixId {
  readonly type: IdType;
  readonly id: number;
}

/** An id as a caller asks about it. */
export interface IdQuery {
  readonly type: "uid" | "gid";
  readonly id: number;
}

/** Both ends are included. */
export interface IdRange {
  readonly low: number;
  readonly high: number;
}

export const MAX_ID = 0xffff_ffff;

export function inRange(id: number, range: IdRange): boolean {
  return id >= range.low && id <= range.high;
}

export function servesAs(mapped: UnixId, type: "uid" | "gid"): boolean {
  return mapped.type === type || mapped.type === "both";
}

/** Decimal digits that fit in 32 bits, and nothing else. */
export function parseId(text: string): number | undefined {
  return /^\d{1,10}$/.test(text) && Number(text) <= MAX_ID ? Number(text) : undefined;
}
