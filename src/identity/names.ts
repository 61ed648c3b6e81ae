/** The longest name, in UTF-8 bytes, that is looked up or given out. */
export const MAX_NAME_BYTES = 255;

/**
 * Folds A to Z alone. Every controller takes these for the same letters, whereas JavaScript's own
 * conversion merges names that a controller keeps apart (ß, İ, the Kelvin sign).
 */
export function foldAscii(name: string): string {
  if (/^[ -~]*$/.test(name)) return name.toLowerCase();
  return name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

const CASED_LETTERS = /[\u00c0-\u058f\u1e00-\u1fff\uff21-\uff3a]/g;

/** Lower case as NSS prints it: letter by letter, and only where upper case leads back to the same letter. */
export function lowerCase(name: string): string {
  return foldAscii(name).replace(CASED_LETTERS, (letter) => {
    const lower = letter.toLowerCase();
    return lower.length === 1 && lower.toUpperCase() === letter ? lower : letter;
  });
}
