import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { createListener } from "../../../src/doors/listener.js";
import { recordingLog, scratchDirectory } from "../../support/scratch.js";

/** A listener whose callers are whoever `caller.uid` says when they connect, since these tests run as one user. */
export function testListener(limits = {}) {
  const { log, lines } = recordingLog();
  const caller = { uid: 1000, gid: 1000, pid: 1 };
  const listener = createListener({ log, limits, peerCredentials: () => ({ ...caller }) });
  return { listener, log, lines, caller, path: join(scratchDirectory(), "run", "test.sock") };
}

export async function dial(path) {
  const socket = connect(path).on("error", () => {});
  await once(socket, "connect");
  return socket.resume();
}

export function gate() {
  let open = () => {};
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}
