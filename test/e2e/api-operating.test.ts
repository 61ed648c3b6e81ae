import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, before, describe, test } from "node:test";
import { type Client, connect } from "../../src/client/index.js";
import { LIMITS } from "../../src/doors/limits.js";
import {
  CORP,
  Lab,
  login,
  NOBODY,
  PASSWORD,
  PROJECT,
  type SidbridgeMember,
  script,
  smbConf,
  waitFor,
} from "../lab/index.js";

const ALICE = { sid: `${CORP.sid}-1103`, name: "CORP\\alice", uid: 101103 };
const SETTINGS = [
  "winbind enum users = yes",
  "winbind enum groups = yes",
  "winbind expand groups = 2",
  "sidbridge:deny groups = CORP\\banned",
];

const MIB = 2 ** 20;

/** Loaded into the daemon, to tell how much memory it holds once the garbage is gone. */
const MEMORY_PROBE = `process.on("SIGUSR2", () => {
  gc();
  gc();
  console.log(JSON.stringify(process.memoryUsage()));
});`;

let lab: Lab;
let member: SidbridgeMember;
let api: Client;

const json = async (args, options = {}) => JSON.parse((await member.cli([...args, "--json"], options)).stdout);
const logLines = () => member.log.split("\n").filter(Boolean);
const driver = (...args) => script("test/e2e/api-load-driver.ts", ...args.map(String));

async function collect(stream, field) {
  const items = [];
  for await (const page of stream) items.push(...page[field]);
  return items;
}

async function reload(...lines) {
  const reloads = () => member.log.split("reloaded").length;
  const earlier = reloads();
  await member.write("/etc/samba/smb.conf", smbConf(...SETTINGS, ...lines));
  await member.daemon.signal("SIGHUP");
  await waitFor("the reload", () => reloads() > earlier);
}

before(async () => {
  lab = await Lab.start();
  await lab.dc1.addGroup("banned", ["Carol.Mixed"]);
  member = await lab.sidbridge("member", { smbConf: smbConf(...SETTINGS), upTo: "install" });
  await member.write("/opt/memory-probe.cjs", MEMORY_PROBE);
  await member.serve({ env: { NODE_OPTIONS: "--expose-gc --require /opt/memory-probe.cjs" } });
  api = await connect({ path: member.path("/run/sidbridge/api.sock"), connectTimeoutMs: 60_000 });
});

after(async () => {
  api?.close();
  await lab?.stop();
});

describe("the API", () => {
  test("looks up and maps in batches, in order", async () => {
    const { results } = await api.accounts.lookupNames({ names: ["CORP\\nobody", "ALICE", "staff"] });
    assert.deepEqual(
      results.map(({ outcome, principal }) => principal?.type ?? outcome),
      ["ABSENT", "user", "group"],
    );
    const sids = Array.from({ length: 1000 }, (_, index) => `${CORP.sid}-${1103 + (index % 7)}`);
    const ids = (await api.accounts.mapSids({ sids })).results.map(({ id }) => ({ type: "uid", id: id.id }));
    assert.equal(ids[0].id, ALICE.uid);
    assert.deepEqual(
      (await api.accounts.mapIds({ ids })).results.map(({ sid }) => sid),
      sids,
    );
  });

  test("streams users and groups", async () => {
    const users = await collect(api.accounts.listUsers(), "users");
    assert.deepEqual(
      users.find(({ uid }) => uid === ALICE.uid),
      await api.accounts.getUser({ sid: ALICE.sid }),
    );
    const staff = (await collect(api.accounts.listGroups(), "groups")).find(({ name }) => name === "CORP\\staff");
    assert.deepEqual(staff.members.sort(), ["CORP\\alice", "CORP\\bob", "CORP\\jürgen"]);
  });

  test("checks passwords and rules, audits each decision, and tells nothing with a refusal", async () => {
    const attempt = (request) =>
      api.logins.authenticate({ user: ALICE.name, password: PASSWORD, service: "wiki", ...request });
    const accepted = await attempt({ requiredGroups: ["CORP\\staff"] });
    assert.deepEqual([accepted.ok, accepted.user.uid, accepted.profile.fullName], [true, ALICE.uid, "Alice Aldous"]);
    assert.ok(accepted.groupSids.includes(`${CORP.sid}-1112`));

    const refusals = {
      "wrong-password": { password: "" },
      "not-in-group": { requiredGroups: ["CORP\\banned"] },
      "denied-group": { user: "CORP\\carol.mixed" },
      "password-must-change": { user: "CORP\\mustchange" },
      "unknown-user": { user: "root" },
    };
    for (const [expected, request] of Object.entries(refusals)) {
      const { ok, reason, user, groupSids } = await attempt(request);
      assert.deepEqual(
        { ok, reason, user, groupSids },
        { ok: false, reason: expected, user: undefined, groupSids: [] },
      );
    }
    assert.equal((await api.logins.checkAccount({ user: "CORP\\disabled" })).reason, "disabled");
    await waitFor("six audit lines", () => logLines().filter((line) => line.includes("wiki")).length === 6);
    assert.ok(!member.log.includes(PASSWORD));
  });

  test("a caller without privilege cannot allocate, flush, change the secret or level, use NTLM or act for others", async () => {
    const calls = [
      ["wbinfo", "--allocate-uid"],
      ["wbinfo", "-c"],
      ["log-level", "debug"],
      ["cache", "flush"],
    ];
    for (const args of calls) {
      const { status, stderr } = await member.cli(args, { uid: NOBODY });
      assert.equal(status, 1);
      assert.match(stderr, /root.*sudo/);
    }
    const check = ["wbinfo", "-a", `${ALICE.name}%${PASSWORD}`];
    assert.match((await member.cli(check, { uid: NOBODY })).stdout, /^plaintext .* failed\nchallenge.* failed\n$/);
    const own = await member.cli(check, { uid: ALICE.uid });
    assert.match(own.stdout, /^plaintext .* succeeded\nchallenge.* failed\n$/);
    assert.match(own.stderr, /Only root/);
  });

  test("the TypeScript example runs", async () => {
    const output = await member.ok(script("examples/api/whois.ts", ALICE.name), { uid: NOBODY });
    assert.match(output, /^CORP\\alice has uid 101103\n {2}in Domain Users, gid 100513\n.*in staff, gid 101112/s);
  });

  test("the Python example runs", async () => {
    const stubs = `-m grpc_tools.protoc -I ${PROJECT}/proto --python_out=. --grpc_python_out=. sidbridge.proto`;
    const line = `/usr/bin/python3 ${stubs} && PYTHONPATH=. /usr/bin/python3 ${PROJECT}/examples/api/list_users.py`;
    assert.match(await member.ok(line, { uid: NOBODY, cwd: "/tmp" }), new RegExp(`^${ALICE.sid} 101103$`, "m"));
  });
});

describe("explain", () => {
  test("shows the account, its id's source, each group's path, the answer's age and the login's verdict", async () => {
    const text = await member.ok(["sidbridge", "explain", "alice@corp.test"]);
    assert.match(text, /Account +user CORP\\alice\n/);
    assert.match(text, /Id +uid and gid 101103, from the rid back end of CORP, range 100000-999999\n/);
    assert.match(text, /CORP\\domain users +100513 +primary group\n/);
    assert.match(text, /CORP\\engineers +101111 +direct member\n/);
    assert.match(text, /CORP\\printers +101114 +through CORP\\engineers > CORP\\staff\n/);
    assert.match(text, /Age +a controller confirmed this \d+ s ago\n +Login +allowed$/);
    assert.ok(text.split("\n").length < 24);
  });

  test("takes a SID, an id or a group, and names the rule that refuses a login", async () => {
    const [bySid, byId, group, disabled, banned] = await json([
      "explain",
      ALICE.sid,
      "101103",
      "gid:101112",
      "disabled",
      "CORP\\carol.mixed",
    ]);
    assert.deepEqual([bySid.user.name, byId.user.name, group.group.name], [ALICE.name, ALICE.name, "CORP\\staff"]);
    assert.equal(disabled.login.reason, "disabled");
    assert.match(disabled.notes[0], /need the name CORP\\disabled/);
    assert.match(banned.login.detail, /deny groups/);
  });

  test("shows the step that failed, and exits 1", async () => {
    const cases = {
      root: ["name", /local user root/],
      "NOPE\\alice": ["domain", /NOPE is not among this host's domains \(CORP\)/],
      "S-1-5-21-1-2-3-4": ["domain", /S-1-5-21-1-2-3 is not among/],
      "CORP\\nobody": ["directory", /CORP has no account of this name/],
      "nobody@corp.test": ["directory", /UPN/],
      999999: ["directory", /no account with the SID/],
      7999: ["id", /tdb back end has given it to no account/],
      50: ["name", /local group staff/],
      2000000: ["id", /in no id range/],
      "BUILTIN\\Replicator": ["id", /sidbridge localgroup/],
    };
    const { status, stdout } = await member.cli(["explain", "--json", ...Object.keys(cases)]);
    assert.equal(status, 1);
    for (const { query, failure } of JSON.parse(stdout)) {
      assert.equal(failure.step, cases[query][0], query);
      assert.match(failure.detail, cases[query][1]);
    }
  });

  test("names the range or the attribute that left an account without an id", async (t) => {
    t.after(() => reload());
    await reload("idmap config CORP : range = 100000-101103");
    const [bob] = await json(["explain", "CORP\\bob"]);
    assert.equal(bob.failure.step, "id");
    assert.match(bob.failure.detail, /rid back end .* 100000-101103\. The reason: /);
    assert.match(await member.ok(["sidbridge", "status"]), /CORP +rid +100000-101103 +\S/);

    await reload("idmap config CORP : backend = ad", "idmap config CORP : range = 50000-50100");
    const [dave, alice] = await json(["explain", "CORP\\dave space", "CORP\\alice"]);
    assert.match(dave.failure.detail, /uidNumber/);
    assert.deepEqual([alice.id.id, alice.failure.step], [50001, "entry"]);
    assert.match(alice.failure.detail, /primary group, .*-513, has no gid/);
  });

  test("tells a caller without privilege nothing of another user's right to log in", async () => {
    const { stdout } = await member.cli(["explain", "CORP\\disabled"], { uid: NOBODY });
    assert.match(stdout, /Login +not checked/);
  });
});

describe("operation", () => {
  test("status shows each domain, controller and range, to anyone", async () => {
    const text = await member.ok(["sidbridge", "status"], { uid: NOBODY });
    assert.match(text, /^CORP \(corp\.test\), joined: online/m);
    assert.match(text, /Controller +dc1\.corp\.test .*: up, in use/);
    assert.match(text, /CORP +rid +100000-999999/);
  });

  test("cache flush shows a change at once, for one name or for all", async () => {
    await reload("sidbridge:follow changes = no", "sidbridge:preload = no");
    const fullName = async () => (await api.accounts.getUser({ name: "CORP\\bob" })).gecos;
    for (const [index, name] of [["CORP\\bob"], []].entries()) {
      const cached = await fullName();
      await lab.dc1.set("bob", { displayName: `Bob ${index}` });
      assert.equal(await fullName(), cached);
      await member.ok(["sidbridge", "cache", "flush", ...name]);
      assert.equal(await fullName(), `Bob ${index}`);
    }
  });

  test("the log level changes while running, until the next reload", async () => {
    assert.equal(await member.ok(["sidbridge", "log-level", "error"]), "error");
    await api.admin.flushCache({ name: "CORP\\unlogged" });
    await api.admin.setLogLevel({ level: "debug" });
    await api.admin.flushCache({ name: "CORP\\logged" });
    await member.daemon.waitForOutput(/\\logged/);
    assert.doesNotMatch(member.log, /unlogged/);
    await reload();
    assert.deepEqual(await json(["log-level"], { uid: NOBODY }), { level: "info" });
  });

  test("metrics are off until given an address, and no label holds a caller's text", async () => {
    const address = `${member.address}:9464`;
    const scrape = () =>
      member.run(["socat", "-t5", "-", `TCP:${address},shut-none`], { stdin: "GET /metrics HTTP/1.0\r\n\r\n" });
    assert.notEqual((await scrape()).status, 0);

    await reload(`sidbridge:metrics address = ${address}`);
    await api.logins.authenticate({ user: ALICE.name, password: "wrong", service: "own-text" });
    const { stdout } = await scrape();
    assert.match(stdout, /^sidbridge_domain_online\{domain="CORP"\} 1$/m);
    assert.match(stdout, /^sidbridge_audit_events_total\{event="login",reason="wrong-password"\} 1$/m);
    assert.match(stdout, /^sidbridge_request_duration_seconds_count\{door="grpc"\} 1$/m);
    assert.doesNotMatch(stdout, /alice|own-text/);
    const manual = readFileSync(new URL("../../docs/operating.md", import.meta.url), "utf8");
    for (const [, name] of stdout.matchAll(/^# TYPE (\w+)/gm)) assert.ok(manual.includes(`\`${name}\``), name);

    await reload();
    assert.notEqual((await scrape()).status, 0);
  });
});

describe("one user cannot crowd others out", () => {
  async function loginsUnder(t, ...load) {
    const program = member.spawn(driver(...load), { uid: NOBODY });
    t.after(() => program.stop("SIGKILL"));
    const earlier = logLines().length;
    await program.waitForOutput(/ready/);
    // The second is a screen locker's: its caller is not root.
    for (const options of [{}, { uid: ALICE.uid }]) {
      const { code, ms } = await login(member, ALICE.name, PASSWORD, options);
      t.diagnostic(`a login took ${Math.round(ms)} ms`);
      assert.equal(code, "PAM_SUCCESS");
      assert.ok(ms < 2000, `${ms} ms`);
    }
    assert.ok(program.running);
    assert.ok(logLines().length - earlier <= LIMITS.logLinesPerUserPerMinute + 10, "the log is flooded");
  }

  test("with 600 stalled connections, a login takes under 2 s", async (t) => {
    await loginsUnder(t, "stall", 600);
    const open = (await api.host.getStatus()).doors.reduce((sum, door) => sum + door.open, 0);
    assert.ok(open >= LIMITS.connectionsPerUser && open < LIMITS.connectionsPerUser + 5, `${open} are open`);
  });

  test("with hundreds of busy requests, a login takes under 2 s", (t) => loginsUnder(t, "busy"));

  test("after 100,000 distinct misses, memory and disk have levelled off and nothing was logged", async (t) => {
    async function missAndMeasure(from, count) {
      const absent = await member.ok(driver("miss", CORP.sid, from, count), { uid: NOBODY, timeoutMs: 600_000 });
      assert.equal(Number(absent), count);
      const seen = member.daemon.stdout.length;
      await member.daemon.signal("SIGUSR2");
      const memory = await waitFor("the daemon's memory", () => JSON.parse(member.daemon.stdout.slice(seen)));
      const disk = 1024 * Number.parseInt(await member.ok("du -sck /var/lib/sidbridge /run/sidbridge | tail -1"), 10);
      const sizes = { live: (memory.heapUsed + memory.external) / MIB, resident: memory.rss / MIB, disk: disk / MIB };
      t.diagnostic(
        `MiB after ${from + count} misses: ${Object.entries(sizes)
          .map(([name, size]) => `${name} ${size.toFixed(1)}`)
          .join(", ")}`,
      );
      return sizes;
    }
    const earlier = logLines().length;
    const early = await missAndMeasure(0, 40_000);
    const late = await missAndMeasure(40_000, 60_000);

    // Keeping each miss would add about 7 MiB to what is live. The resident size swings with the garbage collector.
    assert.ok(late.live - early.live < 3, "live memory grows");
    assert.ok(late.resident - early.resident < 48, "resident memory grows");
    assert.ok(late.disk - early.disk < 2, "the files grow");
    assert.ok(logLines().length - earlier < 5, "misses are logged");
  });
});

describe("on a bad day", () => {
  test("with no controller, status exits 0 and says offline, and a new name is unavailable, not absent", async () => {
    await lab.dc1.stop();
    await assert.rejects(api.accounts.getUser({ name: "CORP\\newcomer" }), { code: "unavailable" });
    assert.match(await member.ok(["sidbridge", "status"]), /joined: offline/);
    assert.match(
      (await member.cli(["explain", "CORP\\newcomer"])).stdout,
      /cannot be resolved just now.*asking the directory/s,
    );
    assert.match((await member.cli(["wbinfo", "-n", "newcomer"])).stderr, /^sidbridge: .*controller/);
  });

  test("commands say so when the daemon hangs, and when it is dead", async () => {
    await member.daemon.signal("SIGSTOP");
    const hung = await member.cli(["status"]);
    assert.deepEqual([hung.status, hung.stdout], [1, ""]);
    assert.match(hung.stderr, /running but gave no answer within 3 s/);

    await member.daemon.stop("SIGKILL");
    const dead = await member.cli(["wbinfo", "-p"]);
    assert.deepEqual([dead.status, dead.stdout], [1, "Ping to winbindd failed\n"]);
    assert.match(dead.stderr, /not running.*sidbridge serve.*\ncould not ping winbindd!\n$/);
  });
});
