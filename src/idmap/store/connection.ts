import { existsSync, mkdirSync, statSync } from "node:fs";
import { dirname } from "node:path";
import Sqlite from "better-sqlite3";
import { errorCode, SidbridgeError, toError } from "../../identity/errors.js";
import { audit, type Log } from "../../log/log.js";
import { writeFileAtomically } from "../../util/atomic-file.js";
import { type Database, isDamage, openDatabase } from "../../util/database.js";
import { IDMAP_FORMAT } from "./format.js";

export type Value = string | number;

interface Change {
  readonly fields: Record<string, unknown>;
  readonly message: string;
}

const MARKER_TEXT = "The database beside this file holds ids that were given out. If it is lost, restore a backup.\n";

/** The file beside the database that tells a lost one from one that was never needed. */
function markerOf(path: string): string {
  return `${path}.in-use`;
}

function isEmpty(path: string): boolean {
  return (statSync(path, { throwIfNoEntry: false })?.size ?? 0) === 0;
}

function unusable(path: string, code: string, state: string, cause?: unknown): SidbridgeError {
  return new SidbridgeError(
    code,
    `${path} ${state}, so no id is allocated or read from it. Stop sidbridge, copy a file made by ` +
      `"sidbridge idmap backup" over it, and start sidbridge again. With no backup, move it and ` +
      `${markerOf(path)} away and import what you have; files may then change owner.`,
    { cause },
  );
}

function damaged(path: string, cause: unknown): SidbridgeError {
  return unusable(path, "idmap-damaged", `is damaged (${toError(cause).message})`, cause);
}

function openChecked(path: string): Database | SidbridgeError {
  if (isEmpty(path) && existsSync(markerOf(path))) {
    return unusable(path, "idmap-missing", "is missing or empty, though ids were given out from it");
  }
  let database: Database | undefined;
  try {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    database = openDatabase(path, IDMAP_FORMAT);
    // The full check compares each index with its table, and so notices a changed SID or id.
    const verdict = String(database.pragma("integrity_check(1)", { simple: true }));
    if (verdict === "ok") return database;
    database.close();
    return damaged(path, verdict.replace(/\s+/g, " "));
  } catch (error) {
    database?.close();
    // Our own SQL fails with the plain error only where the schema is not the one that the version promises.
    if (isDamage(error) || errorCode(error) === "SQLITE_ERROR") return damaged(path, error);
    throw error;
  }
}

function copyToMemory(path: string): Database | SidbridgeError {
  if (isEmpty(path) && !existsSync(markerOf(path))) return openDatabase(":memory:", IDMAP_FORMAT);
  const original = openChecked(path);
  if (original instanceof Error) return original;
  try {
    return new Sqlite(original.serialize());
  } finally {
    original.close();
  }
}

/** The open idmap.db: statements, transactions, audit lines, and the refusal to go on once it is damaged. */
export class Connection {
  readonly path: string;
  readonly #log: Log;
  readonly #scratch: boolean;
  readonly #statements = new Map<string, Sqlite.Statement<Value[]>>();
  readonly #changes: Change[] = [];
  #state: Database | SidbridgeError;

  constructor(path: string, log: Log, scratch: boolean) {
    this.path = path;
    this.#log = log;
    this.#scratch = scratch;
    this.#state = scratch ? copyToMemory(path) : openChecked(path);
  }

  get fault(): SidbridgeError | undefined {
    return this.#state instanceof Error ? this.#state : undefined;
  }

  get database(): Database {
    if (this.#state instanceof Error) throw this.#state;
    return this.#state;
  }

  get<Row>(sql: string, ...values: Value[]): Row | undefined {
    return this.#guard(() => this.#prepare(sql).get(...values) as Row | undefined);
  }

  all<Row>(sql: string, ...values: Value[]): Row[] {
    return this.#guard(() => this.#prepare(sql).all(...values) as Row[]);
  }

  run(sql: string, ...values: Value[]): void {
    this.#guard(() => this.#prepare(sql).run(...values));
  }

  /** Many reads under one shared lock. */
  read<T>(work: () => T): T {
    return this.#guard(() => this.database.transaction(work).deferred());
  }

  /** All or nothing, and on disk when it returns. May be nested. */
  write<T>(work: () => T): T {
    const outermost = !this.database.inTransaction;
    const earlier = this.#changes.length;
    let result: T;
    try {
      result = this.#guard(() => this.database.transaction(work).immediate());
    } catch (error) {
      this.#changes.length = earlier;
      throw error;
    }
    if (outermost) this.#announce();
    return result;
  }

  /** Notes, inside `write`, a change that cannot be worked out again. Its audit line follows the commit. */
  changed(fields: Record<string, unknown>, message: string): void {
    if (!this.#scratch) this.#changes.push({ fields, message });
  }

  close(): void {
    if (!(this.#state instanceof Error)) this.#state.close();
  }

  #announce(): void {
    const changes = this.#changes.splice(0);
    for (const { fields, message } of changes) audit(this.#log, "mapping", fields, message);
    if (changes.length === 0 || existsSync(markerOf(this.path))) return;
    try {
      writeFileAtomically(markerOf(this.path), MARKER_TEXT, 0o600);
    } catch (error) {
      this.#log.warn({ err: error }, `cannot write ${markerOf(this.path)}; the next mapping change tries again`);
    }
  }

  #prepare(sql: string): Sqlite.Statement<Value[]> {
    const { database } = this;
    let statement = this.#statements.get(sql);
    if (statement === undefined) {
      statement = database.prepare<Value[]>(sql);
      this.#statements.set(sql, statement);
    }
    return statement;
  }

  #guard<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw this.#explain(error);
    }
  }

  #explain(error: unknown): unknown {
    const code = errorCode(error) ?? "";
    if (isDamage(error)) return this.#giveUp(damaged(this.path, error));
    if (code === "SQLITE_READONLY_DBMOVED") {
      return this.#giveUp(unusable(this.path, "idmap-missing", "was removed or replaced while in use", error));
    }
    if (!/^SQLITE_(FULL|IOERR|CANTOPEN|READONLY)/.test(code)) return error;
    return new SidbridgeError(
      "idmap-unwritable",
      `cannot save to ${this.path} (${toError(error).message}), so no new id is given out. Free space on that disk.`,
      { cause: error },
    );
  }

  #giveUp(fault: SidbridgeError): SidbridgeError {
    const { database } = this;
    this.#state = fault;
    // Later, since a transaction further up the stack has yet to roll back.
    queueMicrotask(() => database.close());
    return fault;
  }
}
