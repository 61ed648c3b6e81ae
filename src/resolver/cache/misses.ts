const MAX_MISSES = 10_000;

/** Names and SIDs that a controller did not know. Anyone can make these up, so the oldest give way. */
export class Misses {
  readonly #until = new Map<string, number>();
  readonly #lifetimeMs: number;

  constructor(lifetimeMs: number) {
    this.#lifetimeMs = lifetimeMs;
  }

  get size(): number {
    return this.#until.size;
  }

  /** When the miss expires, if it still holds. */
  until(key: string): number | undefined {
    const until = this.#until.get(key) ?? 0;
    const left = until - Date.now();
    return left > 0 && left <= this.#lifetimeMs ? until : undefined;
  }

  add(key: string): void {
    this.#until.delete(key);
    this.#until.set(key, Date.now() + this.#lifetimeMs);
    if (this.#until.size <= MAX_MISSES) return;
    // Half at a time: finding the first key of a Map is slow after many single deletions.
    for (const oldest of this.#until.keys()) {
      if (this.#until.size <= MAX_MISSES / 2) break;
      this.#until.delete(oldest);
    }
  }

  clear(): void {
    this.#until.clear();
  }
}
