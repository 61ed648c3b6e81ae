import { randomBytes, scrypt, timingSafeEqual } from "node:crypto";

/** A salted scrypt hash with its parameters. Salt and hash are in base64. */
export interface Verifier {
  readonly N: number;
  readonly r: number;
  readonly p: number;
  readonly salt: string;
  readonly hash: string;
}

/** 32 MiB. An offline login must fit this, and the wait for a silent controller, into 3 s on a busy host. */
const COST = { N: 2 ** 15, r: 8, p: 1 };
const HASH_BYTES = 32;

function hash(password: string, { N, r, p, salt }: Omit<Verifier, "hash">): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(password, Buffer.from(salt, "base64"), HASH_BYTES, { N, r, p, maxmem: 256 * N * r }, (error, key) =>
      error === null ? resolve(key) : reject(error),
    );
  });
}

export async function makeVerifier(password: string): Promise<Verifier> {
  const parameters = { ...COST, salt: randomBytes(16).toString("base64") };
  return { ...parameters, hash: (await hash(password, parameters)).toString("base64") };
}

export async function matches(verifier: Verifier, password: string): Promise<boolean> {
  return timingSafeEqual(await hash(password, verifier), Buffer.from(verifier.hash, "base64"));
}
