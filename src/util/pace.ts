import { setImmediate } from "node:timers/promises";

const SLICE_MS = 2;
let sliceStart = 0;

/** Await this inside a long loop: every few milliseconds it lets waiting requests have their turn. */
export async function pace(): Promise<void> {
  if (performance.now() - sliceStart < SLICE_MS) return;
  await setImmediate();
  sliceStart = performance.now();
}
