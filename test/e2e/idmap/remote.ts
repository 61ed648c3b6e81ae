import { connect } from "node:net";
import { json } from "node:stream/consumers";
import { script } from "../../lab/index.js";

const SOCKET = "/run/idmap-driver.sock";
const METHODS = "ids eachId peek sids why warnings audits allocateId ranges flush close".split(" ");

/** Starts driver.ts on a host. The result opens a rig there, as `openRig` does here; its methods are all async. */
export async function remoteRigs(host) {
  await host.spawn(script("test/e2e/idmap/driver.ts", SOCKET)).waitForOutput(/listening/);

  async function call(message) {
    const socket = connect(host.path(SOCKET));
    socket.write(`${JSON.stringify(message)}\n`);
    const { result, error } = await json(socket);
    if (error !== undefined) throw new Error(error);
    return result;
  }

  return async function open(config, options = {}) {
    const { number, stateDirectory } = await call({ method: "open", args: [config, options] });
    const methods = METHODS.map((method) => [method, (...args) => call({ number, method, args })]);
    return { ...Object.fromEntries(methods), stateDirectory };
  };
}

export type OpenRemote = Awaited<ReturnType<typeof remoteRigs>>;
