import { setTimeout as sleep } from "node:timers/promises";

/** Asks until `check` gives a truthy value without throwing, and returns it. */
export async function waitFor<T>(
  what: string,
  check: () => T | Promise<T>,
  timeoutMs = 60_000,
): Promise<NonNullable<T>> {
  const deadline = Date.now() + timeoutMs;
  for (let pause = 20; ; pause = Math.min(pause * 1.5, 300)) {
    let last = "";
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      last = `: ${(error as Error).message}`;
    }
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}${last}`);
    await sleep(pause);
  }
}
