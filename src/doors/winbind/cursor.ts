/** One connection's place in an enumeration. It holds a page at most. */
export class Cursor<T> {
  readonly #pages: AsyncIterator<readonly T[]>;
  #waiting: readonly T[] = [];

  constructor(pages: AsyncIterable<readonly T[]>) {
    this.#pages = pages[Symbol.asyncIterator]();
  }

  /** Up to `count` entries; none at the end. */
  async take(count: number): Promise<readonly T[]> {
    while (this.#waiting.length === 0) {
      const page = await this.#pages.next();
      if (page.done) return [];
      this.#waiting = page.value;
    }
    const taken = this.#waiting.slice(0, count);
    this.#waiting = this.#waiting.slice(count);
    return taken;
  }

  close(): void {
    // Nobody is left to hear that an abandoned listing ended badly.
    this.#pages.return?.().catch(() => undefined);
  }
}
