import { optionKey } from "./option.js";

/** Edits that turn one text into the other; swapping two neighbours counts as one. */
function distance(from: string, to: string): number {
  let older: number[] = [];
  let previous = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let row = 1; row <= from.length; row++) {
    const current = [row];
    for (let column = 1; column <= to.length; column++) {
      const swapped = row > 1 && from[row - 1] === to[column - 2] && from[row - 2] === to[column - 1];
      current[column] = Math.min(
        (previous[column] ?? 0) + 1,
        (current[column - 1] ?? 0) + 1,
        (previous[column - 1] ?? 0) + (from[row - 1] === to[column - 1] ? 0 : 1),
        swapped ? (older[column - 2] ?? 0) + 1 : Number.POSITIVE_INFINITY,
      );
    }
    [older, previous] = [previous, current];
  }
  return previous[to.length] ?? 0;
}

/** The name that was probably meant, if one is close enough. */
export function closestName(typed: string, names: Iterable<string>): string | undefined {
  const letters = (name: string): string => optionKey(name).replace(/[_:-]/g, "");
  const key = letters(typed);
  let allowed = key.length < 6 ? 1 : key.length < 16 ? 2 : 3;
  let best: string | undefined;
  for (const name of names) {
    const other = letters(name);
    if (Math.abs(other.length - key.length) > allowed) continue;
    const edits = distance(key, other);
    if (edits <= allowed) [best, allowed] = [name, edits - 1];
  }
  return best;
}

export function didYouMean(typed: string, names: Iterable<string>): string {
  const name = closestName(typed, names);
  return name === undefined ? "" : `; did you mean "${name}"?`;
}
