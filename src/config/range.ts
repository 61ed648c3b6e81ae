import { type IdRange, MAX_ID } from "../identity/ids.js";
import { unquote } from "./option.js";

/** `low-high`. The ends may be the wrong way round. */
export function parseRange(text: string): IdRange | undefined {
  const ends = unquote(text).split("-");
  // Samba reads both ends as decimal, so a leading zero does not make one octal.
  const [low, high] = ends.map((end) => (/^\d+$/.test(end.trim()) ? Number(end) : undefined));
  if (ends.length !== 2 || low === undefined || high === undefined) return undefined;
  return low <= MAX_ID && high <= MAX_ID ? { low, high } : undefined;
}

export function formatRange(range: IdRange): string {
  return `${range.low}-${range.high}`;
}

export function overlap(one: IdRange, other: IdRange): boolean {
  return one.low <= other.high && other.low <= one.high;
}
