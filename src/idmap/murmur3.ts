function rotateLeft(value: number, bits: number): number {
  return (value << bits) | (value >>> (32 - bits));
}

function scramble(block: number): number {
  return Math.imul(rotateLeft(Math.imul(block, 0xcc9e_2d51), 15), 0x1b87_3593);
}

/** MurmurHash3 in its x86, 32-bit form, as an unsigned number. */
export function murmur3(bytes: Buffer, seed: number): number {
  const tailLength = bytes.length % 4;
  const bodyLength = bytes.length - tailLength;
  let hash = seed;
  for (let offset = 0; offset < bodyLength; offset += 4) {
    hash = (Math.imul(rotateLeft(hash ^ scramble(bytes.readInt32LE(offset)), 13), 5) + 0xe654_6b64) | 0;
  }
  if (tailLength > 0) hash ^= scramble(bytes.readUIntLE(bodyLength, tailLength));
  hash ^= bytes.length;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85eb_ca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2_ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}
