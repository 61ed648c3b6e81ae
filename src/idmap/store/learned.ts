import type { UnixId } from "../../identity/ids.js";
import type { Sid } from "../../identity/sid.js";
import type { Connection } from "./connection.js";

/**
 * The last answers of a back end that keeps its ids elsewhere. They are a copy, so a full disk or a damaged store
 * fails no lookup: what cannot be saved stays in memory, and is saved with the next change.
 */
export class LearnedTable {
  readonly #connection: Connection;
  readonly #source: string;
  readonly #unsaved = new Map<Sid, UnixId | undefined>();
  readonly #unsavedById = new Map<number, Set<Sid>>();

  constructor(connection: Connection, source: string) {
    this.#connection = connection;
    this.#source = source;
  }

  /** Takes the file's lock once for all the reads of `work`. */
  read<T>(work: () => T): T {
    return this.#connection.fault === undefined ? this.#connection.read(work) : work();
  }

  idOf(sid: Sid): UnixId | undefined {
    if (this.#unsaved.has(sid) || this.#connection.fault !== undefined) return this.#unsaved.get(sid);
    return this.#connection.get("SELECT type, id FROM learned WHERE source = ? AND sid = ?", this.#source, sid);
  }

  /** The SIDs that hold this number as the same type. */
  holdersOf({ type, id }: UnixId): Sid[] {
    const sql = "SELECT sid FROM learned WHERE source = ? AND id = ?";
    const saved = this.#connection.fault === undefined ? this.#connection.all<{ sid: Sid }>(sql, this.#source, id) : [];
    return [...new Set([...saved.map(({ sid }) => sid), ...(this.#unsavedById.get(id) ?? [])])].filter((sid) => {
      const held = this.idOf(sid);
      return held?.id === id && (held.type === type || held.type === "both" || type === "both");
    });
  }

  set(sid: Sid, mapped: UnixId | undefined): void {
    this.#unsaved.set(sid, mapped);
    if (mapped !== undefined)
      this.#unsavedById.set(mapped.id, (this.#unsavedById.get(mapped.id) ?? new Set()).add(sid));
  }

  /** One write for all that was set. */
  save(): void {
    if (this.#unsaved.size === 0) return;
    try {
      this.#connection.write(() => {
        for (const [sid, mapped] of this.#unsaved) this.#write(sid, mapped);
      });
    } catch {
      return;
    }
    this.#unsaved.clear();
    this.#unsavedById.clear();
  }

  #write(sid: Sid, mapped: UnixId | undefined): void {
    const source = this.#source;
    if (mapped === undefined) this.#connection.run("DELETE FROM learned WHERE source = ? AND sid = ?", source, sid);
    else
      this.#connection.run("INSERT OR REPLACE INTO learned VALUES (?, ?, ?, ?)", source, sid, mapped.type, mapped.id);
  }
}
