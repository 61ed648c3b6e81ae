import type { Socket } from "node:net";
import type { Caller } from "../identity/caller.js";
import { addon } from "./addon.js";

/** Who connected to this Unix socket. Throws when the socket is closed or of another kind. */
export function peerCredentials(socket: Socket): Caller {
  // Node has no public way to a socket's descriptor.
  const descriptor = (socket as unknown as { _handle?: { fd?: number } | null })._handle?.fd;
  return addon().peerCredentials(descriptor ?? -1);
}

/** Takes an exclusive `flock` without waiting, or returns false. Closing the file, or dying, gives it up. */
export function tryLock(descriptor: number): boolean {
  return addon().tryLock(descriptor);
}
