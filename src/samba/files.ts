import { createHash } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import type { Settings } from "../config/settings.js";
import { errorCode, SidbridgeError, toError } from "../identity/errors.js";
import { damage, parseTdb, type TdbRecords } from "./tdb.js";

export type SambaPaths = Pick<Settings, "sambaStateDirectory" | "sambaPrivateDirectory">;

const MAX_FILE_BYTES = 1024 * 1024 * 1024;
const READ_ATTEMPTS = 5;

export function sambaFiles(paths: SambaPaths): Record<"secrets" | "groups" | "tdb" | "tdb2" | "autorid", string> {
  return {
    secrets: join(paths.sambaPrivateDirectory, "secrets.tdb"),
    groups: join(paths.sambaStateDirectory, "group_mapping.tdb"),
    tdb: join(paths.sambaStateDirectory, "winbindd_idmap.tdb"),
    tdb2: join(paths.sambaPrivateDirectory, "idmap2.tdb"),
    autorid: join(paths.sambaStateDirectory, "autorid.tdb"),
  };
}

/** No lock is taken, so a file that Samba may be writing counts only once two reads agree. */
function readSteadily(path: string): Buffer {
  const status = statSync(path);
  if (status.isFIFO()) return readFileSync(path);
  if (!status.isFile()) throw damage("is not a regular file");
  if (status.size > MAX_FILE_BYTES) throw damage("is larger than 1 GiB");
  let bytes = readFileSync(path);
  for (let attempt = 0; attempt < READ_ATTEMPTS; attempt++) {
    const again = readFileSync(path);
    if (again.equals(bytes)) return bytes;
    bytes = again;
  }
  throw damage("keeps changing while it is read");
}

/** Undefined when there is no such file. Any other failure names the file. */
export function readSambaFile<T>(path: string, interpret: (bytes: Buffer) => T): T | undefined {
  try {
    return interpret(readSteadily(path));
  } catch (cause) {
    const code = errorCode(cause);
    if (code === "ENOENT") return undefined;
    if (code === "damaged-file") throw new SidbridgeError(code, `${path} ${toError(cause).message}.`);
    throw new SidbridgeError("unreadable-file", `${path} cannot be read (${toError(cause).message}).`, { cause });
  }
}

export function readTdb<T>(path: string, interpret: (records: TdbRecords) => T): T | undefined {
  return readSambaFile(path, (bytes) => interpret(parseTdb(bytes)));
}

/** Tells whether what a file holds has changed since it was last taken in. */
export function digestOf(content: unknown): string {
  return createHash("sha256")
    .update(JSON.stringify(content ?? null))
    .digest("hex");
}
