/** The longest name, in UTF-8 bytes, that is looked up or given out. */
export const MAX_NAME_BYTES = 255;

/**
 * Folds A to Z alone. Every controller takes these for the same letters, whereas JavaScript's own
 * conversion merges names that a controller keeps apart (ß, İ, the Kelvin sign).
 */
export function foldAscii(name: string): string {
  return name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}
