import { toError } from "./errors.js";

export type Found<T> = { readonly kind: "found"; readonly value: T };
export type Absent = { readonly kind: "absent" };
export type Unavailable = { readonly kind: "unavailable"; readonly cause: Error };

/** How every lookup ends. Only `absent` may be remembered as a miss: an outage never deletes an account. */
export type Lookup<T> = Found<T> | Absent | Unavailable;

export const absent: Absent = { kind: "absent" };

export function found<T>(value: T): Found<T> {
  return { kind: "found", value };
}

export function unavailable(cause: unknown): Unavailable {
  return { kind: "unavailable", cause: toError(cause) };
}

export function foundOrAbsent<T>(value: T | undefined): Found<T> | Absent {
  return value === undefined ? absent : found(value);
}

export function mapFound<T, U>(lookup: Lookup<T>, convert: (value: T) => U): Lookup<U> {
  return lookup.kind === "found" ? found(convert(lookup.value)) : lookup;
}

/** The value, or undefined when absent. Throws the cause when unavailable. */
export function unwrap<T>(lookup: Lookup<T>): T | undefined {
  if (lookup.kind === "unavailable") throw lookup.cause;
  return lookup.kind === "found" ? lookup.value : undefined;
}

/** The reverse of `unwrap`: undefined is absent, and whatever is thrown is unavailable. */
export async function attempt<T>(work: () => Promise<T | undefined> | T | undefined): Promise<Lookup<T>> {
  try {
    return foundOrAbsent(await work());
  } catch (cause) {
    return unavailable(cause);
  }
}
