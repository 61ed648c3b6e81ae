/** The hash that a TDB file has unless it asks for another. */
export function defaultHash(key: Buffer): number {
  let value = Math.imul(0x238f13af, key.length);
  for (const [index, byte] of key.entries()) value = (value + (byte << ((index * 5) % 24))) | 0;
  return (Math.imul(1_103_515_243, value) + 12_345) >>> 0;
}

const MIX_ROTATIONS = [4, 6, 8, 16, 19, 4];
const FINAL_ROTATIONS = [14, 11, 25, 16, 4, 14, 24];

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}

/** Bob Jenkins's lookup3 with a seed of zero. Each round works on the next of the three words. */
export function jenkinsHash(key: Buffer): number {
  const padded = Buffer.concat([key], Math.ceil(key.length / 12) * 12);
  let a = (0xdeadbeef + key.length) | 0;
  let [b, c] = [a, a];
  for (let offset = 0; offset < padded.length; offset += 12) {
    a = (a + padded.readInt32LE(offset)) | 0;
    b = (b + padded.readInt32LE(offset + 4)) | 0;
    c = (c + padded.readInt32LE(offset + 8)) | 0;
    if (offset + 12 < padded.length) {
      for (const bits of MIX_ROTATIONS) [a, b, c] = [b, (c + b) | 0, (a - c) ^ rotate(c, bits)];
    } else {
      for (const bits of FINAL_ROTATIONS) [a, b, c] = [b, ((c ^ b) - rotate(b, bits)) | 0, a];
      return b >>> 0;
    }
  }
  return c >>> 0;
}
