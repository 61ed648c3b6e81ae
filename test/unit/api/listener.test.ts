import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { test } from "node:test";
import { setImmediate as nextRound } from "node:timers/promises";
import { waitFor } from "../../lab/wait.js";
import { dial, gate, testListener } from "./support.js";

async function start(t, limits = {}) {
  const rig = testListener(limits);
  let accepted = (_connection) => {};
  const options = { door: "test", path: rig.path, mode: 0o666, onConnection: (connection) => accepted(connection) };
  const socket = await rig.listener.listen(options);
  t.after(() => socket.close());
  async function open(uid, path = rig.path) {
    rig.caller.uid = uid;
    const arrival = new Promise((resolve) => {
      accepted = resolve;
    });
    const client = await dial(path);
    return Object.assign(await arrival, { client });
  }
  return { ...rig, options, socket, open };
}

test("makes the folder and socket with their modes, whatever the umask", async (t) => {
  const before = process.umask(0o077);
  const { path } = await start(t).finally(() => process.umask(before));
  assert.equal(statSync(dirname(path)).mode & 0o777, 0o755);
  assert.equal(statSync(path).mode & 0o777, 0o666);
});

test("replaces a dead process's socket, but neither a live one nor a file", async (t) => {
  const { listener, path } = testListener();
  const options = { door: "test", path, mode: 0o666, onConnection() {} };
  mkdirSync(dirname(path));
  const die = "require('net').createServer().listen(process.argv[1], () => process.kill(process.pid, 9))";
  spawnSync(process.execPath, ["-e", die, path]);
  assert.ok(statSync(path).isSocket());

  const socket = await listener.listen(options);
  t.after(() => socket.close());
  await assert.rejects(listener.listen(options), { code: "socket-in-use" });
  writeFileSync(`${path}.file`, "precious");
  await assert.rejects(listener.listen({ ...options, path: `${path}.file` }), { code: "not-a-socket" });
  assert.equal(readFileSync(`${path}.file`, "utf8"), "precious");
  await assert.rejects(listener.listen({ ...options, path: path + "x".repeat(108) }), { code: "socket-path-too-long" });
});

test("closing ends every connection and removes the socket", async (t) => {
  const { socket, open, path, listener } = await start(t);
  const { client } = await open(1000);
  await Promise.all([socket.close(), once(client, "close")]);
  assert.equal(existsSync(path), false);
  assert.deepEqual(listener.status(), []);
});

test("closing leaves a socket that another server has since put in its place", async (t) => {
  const { socket, path, listener, options } = await start(t);
  rmSync(path);
  const rival = await listener.listen(options);
  t.after(() => rival.close());
  await socket.close();
  assert.ok(statSync(path).isSocket());
});

test("a user at the limit loses their own longest idle connection, whichever door it is on", async (t) => {
  const { open, listener, options, path } = await start(t, { connectionsPerUser: 3 });
  const second = await listener.listen({ ...options, door: "second", path: `${path}2` });
  t.after(() => second.close());
  const other = await open(1001);
  const [busy, idle, newer] = [await open(1000), await open(1000), await open(1000)];
  void busy.serve(() => gate().opened);

  const newest = await open(1000, `${path}2`);

  const closed = [other, busy, idle, newer, newest].map(({ socket }) => socket.destroyed);
  assert.deepEqual(closed, [false, false, true, false, false]);
});

test("a door's own limit closes connections of that door alone", async (t) => {
  const { open, listener, options, path } = await start(t);
  const costly = await listener.listen({ ...options, door: "costly", path: `${path}2`, connectionsPerUser: 1 });
  t.after(() => costly.close());
  const connections = [await open(1000), await open(1000, `${path}2`), await open(1000, `${path}2`)];
  assert.deepEqual(
    connections.map(({ socket }) => socket.destroyed),
    [false, true, false],
  );
});

test("when all seats are taken the heaviest user gives way, and root needs none", async (t) => {
  const { open } = await start(t, { connections: 4 });
  const light = await open(1001);
  const heavy = [await open(1000), await open(1000), await open(1000)];
  for (const connection of heavy) void connection.serve(() => gate().opened);

  const others = [light, await open(1002)];
  for (let count = 0; count < 10; count++) others.push(await open(0));

  assert.equal(heavy.filter(({ socket }) => socket.destroyed).length, 1);
  assert.equal(others.filter(({ socket }) => socket.destroyed).length, 0);
});

test("a client that trickles bytes is closed, while one that is being served is not", async (t) => {
  const { open, listener } = await start(t, { stallMs: 50 });
  const served = await open(1000);
  const work = gate();
  const answer = served.serve(() => work.opened);
  const patient = await open(1000);
  patient.allowStall(60_000);
  const trickler = await open(1000);
  trickler.socket.resume();
  const drip = setInterval(() => trickler.client.write("x"), 5);
  await once(trickler.socket, "close").finally(() => clearInterval(drip));
  assert.equal(served.socket.destroyed, false);

  work.open();
  await answer;
  await waitFor("the served connection to stall", () => served.socket.destroyed);
  assert.equal(patient.socket.destroyed, false);
  assert.equal(listener.status()[0].stalled, 2);
});

test("one user's requests wait their turn, and delay neither root nor another user", async (t) => {
  const { open } = await start(t, { runningPerUser: 2, waitingPerUser: 3 });
  const [greedy, other, root] = [await open(1000), await open(1001), await open(0)];
  const work = gate();
  let started = 0;
  const requests = Array.from({ length: 5 }, () =>
    greedy.serve(() => {
      started++;
      return work.opened;
    }),
  );

  await assert.rejects(
    greedy.serve(() => "one too many"),
    { code: "too-busy" },
  );
  assert.deepEqual([await other.serve(() => "other"), await root.serve(() => "root")], ["other", "root"]);
  assert.equal(started, 2);
  work.open();
  await Promise.all(requests);
  assert.equal(started, 5);
});

test("users who wait go in rotation, a few in each round of the event loop", async (t) => {
  const { open } = await start(t, { running: 1 });
  const [first, second] = [await open(1000), await open(1001)];
  const order = [];
  const requests = [first, first, first, first, second].map((one) => one.serve(() => order.push(one.caller.uid)));
  await nextRound();
  assert.ok(order.length <= 2);
  await Promise.all(requests);
  assert.deepEqual(order, [1000, 1000, 1001, 1000, 1000]);
});

test("the waiting request of a caller who left is not run", async (t) => {
  const { open } = await start(t, { runningPerUser: 1 });
  const connection = await open(1000);
  const first = connection.serve(() => "ran");
  const second = connection.serve(() => assert.fail("ran for nobody"));
  connection.socket.destroy();
  assert.equal(await first, "ran");
  await assert.rejects(second, { code: "caller-left" });
});

test("a user cannot flood the log, and what was left out is counted", async (t) => {
  const { open, lines } = await start(t);
  const [noisy, quiet] = [await open(1000), await open(1001)];
  t.mock.timers.enable({ apis: ["setTimeout"] });
  for (let count = 0; count < 1000; count++) noisy.warn({}, "malformed request");
  quiet.warn({}, "malformed request");
  assert.deepEqual(
    lines.map(({ caller }) => caller.uid),
    [...Array(10).fill(1000), 1001],
  );

  t.mock.timers.tick(60_000);
  t.mock.timers.reset();
  assert.equal(lines.at(-1).dropped, 990);
});
