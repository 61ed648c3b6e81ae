// Runs on a lab host as an ordinary user whose programs have gone wrong, in the way that its argument names.
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { connect as dial } from "node:net";
import { connect } from "../../dist/client/index.js";

const SOCKETS = ["/run/sidbridge/shim.sock", "/run/sidbridge/api.sock", "/run/samba/winbindd/pipe"];
const NOT_FOUND = 2;
const range = (length, from = 0) => Array.from({ length }, (_, index) => from + index);

const modes = {
  /** Half of the connections send the first byte of a request, and half nothing. */
  async stall(count) {
    for (const index of range(Number(count))) {
      const socket = dial(SOCKETS[index % SOCKETS.length]).on("error", () => {});
      await once(socket, "connect");
      if (index % 2) socket.write("P");
      socket.resume();
    }
    console.log("ready");
  },

  /** As many calls at once as the limits allow, each for a name that only a controller can rule out. */
  async busy() {
    let asked = 0;
    for (const { accounts } of await Promise.all(range(12).map(() => connect({ connectTimeoutMs: 60_000 })))) {
      for (const _ of range(16)) {
        void (async () => {
          for (;;) {
            if (++asked === 500) console.log("ready");
            await accounts.getUser({ name: `CORP\\busy${asked}` }).catch(() => {});
          }
        })();
      }
    }
  },

  /**
   * Of each 1,000 misses, 300 are names through NSS and the rest are SIDs, which a controller rules out many at a time.
   * Most of those names are of an unknown domain, since each of the others costs a request to the controller.
   */
  async miss(domainSid, from, count) {
    const client = await connect({ connectTimeoutMs: 60_000, timeoutMs: 120_000 });
    let absent = 0;
    for (let start = Number(from); start < Number(from) + Number(count); start += 1000) {
      const names = range(300, start).map((index) => `${index % 10 ? "NOPE" : "CORP"}\\missing-${index}`);
      if (spawnSync("getent", ["passwd", ...names]).status === NOT_FOUND) absent += names.length;
      const sids = range(700, start).map((index) => `${domainSid}-${100_000 + index}`);
      absent += (await client.accounts.lookupSids({ sids })).results.filter(
        ({ outcome }) => outcome === "ABSENT",
      ).length;
    }
    client.close();
    console.log(absent);
  },
};

await modes[process.argv[2]](...process.argv.slice(3));
