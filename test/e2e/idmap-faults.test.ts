import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, it } from "node:test";
import { type Host, Lab, PROJECT } from "../lab/index.js";
import { scratchDirectory } from "../support/scratch.js";
import { block, CORP, openRig, PARTNER, user } from "../unit/idmap/rig.js";
import { type OpenRemote, remoteRigs } from "./idmap/remote.js";

const TDB = block("*", "tdb", "100000-999999");
const WORKER = join(import.meta.dirname, "idmap/allocate-until-killed.mjs");

/** Starts a process that allocates. `given` fills with the `[sid, id]` pairs that it gives out. */
function startAllocating(stateDirectory, firstRid) {
  const words = [WORKER, stateDirectory, TDB, CORP.sid, String(firstRid)];
  const child = spawn(process.execPath, words, { stdio: ["ignore", "pipe", "inherit"] });
  let output = "";
  child.stdout.on("data", (text) => {
    output += text;
  });
  const closed = once(child, "close");
  const given = () =>
    output
      .split("\n")
      .slice(0, -1)
      .map((line) => line.split(" "));
  return {
    given,
    started: Promise.race([once(child.stdout, "data"), closed]),
    async kill() {
      child.kill("SIGKILL");
      assert.equal((await closed)[1], "SIGKILL");
    },
  };
}

describe("kills during allocation", () => {
  it("change no id that was given out, and give none to two SIDs, over 100 kills", async (t) => {
    const stateDirectory = scratchDirectory();
    const ids = new Map();
    let insideTransaction = 0;
    async function killOnce(round) {
      // From the last SID on, so that the one whose allocation was cut short is asked about again.
      const worker = startAllocating(stateDirectory, ids.size);
      await worker.started;
      await new Promise((done) => setTimeout(done, round % 13));
      await worker.kill();
      if (existsSync(join(stateDirectory, "idmap.db-journal"))) insideTransaction++;
      for (const [sid, id] of worker.given()) {
        assert.equal(ids.get(sid) ?? id, id, sid);
        ids.set(sid, id);
      }
    }
    // Two at a time, as the daemon and a command would be.
    for (let round = 0; round < 100; round += 2) await Promise.all([killOnce(round), killOnce(round + 1)]);

    const rig = await openRig(TDB, { stateDirectory });
    const stored = await rig.peek(...[...ids.keys()].map((sid) => ({ sid })));
    assert.deepEqual(
      stored,
      [...ids.values()].map((id) => `uid ${id}`),
    );
    assert.equal(new Set(ids.values()).size, ids.size);
    assert.ok(ids.size >= 50 && insideTransaction > 0);
    t.diagnostic(`${ids.size} ids; ${insideTransaction} kills found a transaction open`);
  });

  it("do not stand in the way of a backup, which holds all that was given out before it", async () => {
    const [stateDirectory, restored] = [scratchDirectory(), scratchDirectory()];
    const rig = await openRig(TDB, { stateDirectory });
    const worker = startAllocating(stateDirectory, 0);
    await worker.started;
    const earlier = worker.given();
    try {
      rig.store.backup(join(restored, "idmap.db"));
    } finally {
      await worker.kill();
    }
    const copy = await openRig(TDB, { stateDirectory: restored });
    assert.ok(earlier.length > 0);
    assert.deepEqual(
      await copy.peek(...earlier.map(([sid]) => ({ sid }))),
      earlier.map(([, id]) => `uid ${id}`),
    );
  });
});

describe("a full disk", () => {
  const DISK = "/var/small";
  const FILE = "/opt/shared/ids.json";
  const MIXED =
    TDB +
    block("CORP", "sss", "1000000-2000199999") +
    block("THIRD", "module", "20000-29999", { module: `${PROJECT}/examples/idmap-json-file.mjs`, file: FILE });
  const THIRD = { ...PARTNER, name: "THIRD", sid: "S-1-5-21-3-3-3" };
  let lab: Lab;
  let host: Host;
  let openRemote: OpenRemote;

  const open = (folder) => openRemote(MIXED, { stateDirectory: `${DISK}/${folder}`, domains: [CORP, PARTNER, THIRD] });
  const fill = () => host.run(`cat /dev/zero >${DISK}/ballast`);
  const free = () => host.ok(["rm", `${DISK}/ballast`]);
  const pat = (rid) => user(rid, PARTNER);

  before(async () => {
    lab = await Lab.start({ domain: false });
    host = await lab.host("small");
    await host.ok(`mkdir ${DISK} && mount -t tmpfs -o size=1m tmpfs ${DISK}`);
    const table = {
      [user(1, THIRD).sid]: { type: "uid", id: 20_001 },
      [user(2, THIRD).sid]: { type: "uid", id: 20_001 },
    };
    await host.write(FILE, JSON.stringify(table));
    openRemote = await remoteRigs(host);
  });

  after(() => lab?.stop());

  it("keeps known and computed ids, also over a restart, and gives out none that it cannot save", async () => {
    const rig = await open("used");
    await rig.ids(pat(1));
    await fill();
    for (const running of [rig, await open("used")]) {
      assert.deepEqual(await running.ids(pat(1), pat(2), user(1103)), ["uid 100000", "unavailable", "both 1940601103"]);
      assert.deepEqual(await running.sids("uid 100000", "uid 100001"), [pat(1).sid, "absent"]);
      assert.deepEqual(await running.ids(user(1, THIRD), user(2, THIRD)), ["uid 20001", "absent"]);
      assert.match(await running.why(pat(2)), /cannot save to .*idmap\.db.*disk is full/);
    }
    assert.equal((await rig.audits()).length, 1);
    await free();
    assert.deepEqual(await rig.ids(pat(3), pat(2)), ["uid 100001", "uid 100002"]);
  });

  it("does not keep a first start from computing ids, or from allocating once there is room", async () => {
    await fill();
    const rig = await open("new");
    assert.deepEqual(await rig.ids(pat(1), user(1103)), ["unavailable", "both 1940601103"]);
    await free();
    assert.deepEqual(await rig.ids(pat(1)), ["uid 100000"]);
  });
});
