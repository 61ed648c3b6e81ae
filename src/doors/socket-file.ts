import { once } from "node:events";
import { chmodSync, chownSync, lstatSync, mkdirSync, unlinkSync } from "node:fs";
import { connect, type Server } from "node:net";
import { dirname } from "node:path";
import { errorCode, SidbridgeError } from "../identity/errors.js";

/** The size of `sun_path`, less its NUL. Node would cut a longer path short without a word. */
const MAX_PATH_BYTES = 107;
const BACKLOG = 4096;

export interface SocketFile {
  readonly path: string;
  readonly mode: number;
  /** The socket's group; its owner is the daemon's user. */
  readonly gid?: number;
  /** For the socket's folder if it has to be made (default 0755). One that exists is left as it is. */
  readonly directory?: { readonly mode: number; readonly gid?: number };
}

/** Whether a process listens there, even one that is stopped. Connecting to a Unix socket never waits. */
export async function isListening(path: string): Promise<boolean> {
  const probe = connect(path);
  try {
    await once(probe, "connect");
    return true;
  } catch (error) {
    if (errorCode(error) === "ENOENT" || errorCode(error) === "ECONNREFUSED") return false;
    if (errorCode(error) === "EAGAIN") return true;
    throw error;
  } finally {
    probe.destroy();
  }
}

function setAccess(path: string, mode: number, gid: number | undefined): void {
  if (gid !== undefined) chownSync(path, -1, gid);
  chmodSync(path, mode);
}

function makeDirectory(path: string, mode: number, gid?: number): void {
  if (lstatSync(path, { throwIfNoEntry: false })) return;
  makeDirectory(dirname(path), 0o755);
  mkdirSync(path, 0o700);
  setAccess(path, mode, gid);
}

/** Binds the server, in place of a dead process's socket but never of a live one's. */
export async function bindSocketFile(server: Server, file: SocketFile): Promise<void> {
  const { path, directory } = file;
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw new SidbridgeError("socket-path-too-long", `${path} is over ${MAX_PATH_BYTES} bytes; choose a shorter path`);
  }
  makeDirectory(dirname(path), directory?.mode ?? 0o755, directory?.gid);
  const existing = lstatSync(path, { throwIfNoEntry: false });
  if (existing) {
    if (!existing.isSocket()) throw new SidbridgeError("not-a-socket", `${path} is not a socket; move it away`);
    if (await isListening(path)) {
      throw new SidbridgeError("socket-in-use", `another process is listening on ${path}; stop it first`);
    }
    unlinkSync(path);
  }
  await once(server.listen({ path, backlog: BACKLOG }), "listening");
  try {
    setAccess(path, file.mode, file.gid);
  } catch (error) {
    server.close();
    throw error;
  }
}
