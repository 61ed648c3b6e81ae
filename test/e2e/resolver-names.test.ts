import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { CORP, Lab, login, NOBODY, PASSWORD, smbConf, userEntry, usersDn, writePamService } from "../lab/index.js";

const LISTING = ["winbind expand groups = 5", "winbind enum users = yes", "winbind enum groups = yes"];
const SHORT = smbConf("winbind use default domain = yes", "winbind normalize names = yes", ...LISTING);
const PEOPLE = ["alice", "jürgen", "dave space", "Carol.Mixed"];

let lab, stock, ours, short, unconfigured;

/** The answer, or undefined for "no such entry". */
async function getent(host, database, key, options) {
  const { status, stdout, stderr } = await host.run(["getent", database, "--", key], options);
  assert.ok(status === 0 || status === 2, stderr);
  return status === 0 ? stdout.replace(/\n$/, "") : undefined;
}

const field = (line, index) => line?.split(":")[index];
const members = (line) => field(line, 3).split(",").filter(Boolean).sort();
const withoutGecos = (line) => line.split(":").toSpliced(4, 1).join(":");
const groupNames = async (host, user) => (await host.ok(["id", "-Gnz", "--", user])).split("\0").filter(Boolean).sort();

before(async () => {
  lab = await Lab.start();
  const { dc1 } = lab;
  await dc1.add([
    { ...userEntry(CORP, "jörg"), dn: usersDn(CORP, "Test\\, Jörg") },
    userEntry(CORP, "carol", { userPrincipalName: "c.test@alt.test" }),
    userEntry(CORP, "odd", { displayName: "Boss:0:0\nroot::0:0" }),
    ...["1alice", "123456", "0", "root"].map((name) => userEntry(CORP, name)),
    { dn: usersDn(CORP, "rootpc"), objectClass: "computer", sAMAccountName: "root$" },
  ]);
  for (const [group, member] of [
    ["büro", "jörg"],
    ["lab_admins", "alice"],
    ["lab users", "bob"],
    ["Admins (lab)", "bob"],
    ["sudo", "bob"],
  ]) {
    await dc1.addGroup(group, [member]);
  }
  [stock, ours, short, unconfigured] = await Promise.all([
    lab.winbind("stock", { smbConf: smbConf(...LISTING) }),
    lab.sidbridge("ours", { smbConf: smbConf(...LISTING, "sidbridge:preload = no") }),
    lab.sidbridge("short", { smbConf: SHORT }),
    lab.sidbridge("unconfigured"),
  ]);
});

after(() => lab.stop());

test("alice has her full name before she ever logs in", async () => {
  const line = await getent(ours, "passwd", "CORP\\alice");
  assert.equal(line, "CORP\\alice:*:101103:100513:Alice Aldous:/home/CORP/alice:/bin/bash");
});

test("users get winbind's ids, names and groups, by any letter case, UPN and id, without privilege", async () => {
  for (const person of PEOPLE) {
    const expected = withoutGecos(await getent(stock, "passwd", `CORP\\${person}`));
    const spellings = [`CORP\\${person}`, `corp\\${person.toUpperCase()}`, `${person}@corp.test`, field(expected, 2)];
    for (const key of [...spellings, `${person.toUpperCase()}@CORP.TEST`, ...spellings]) {
      assert.equal(withoutGecos(await getent(ours, "passwd", key, { uid: NOBODY })), expected, key);
    }
    assert.deepEqual(await groupNames(ours, `CORP\\${person}`), await groupNames(stock, `CORP\\${person}`));
  }
});

test("groups get winbind's ids and members", async () => {
  for (const key of ["CORP\\Staff", "CORP\\printers", "corp\\linux admins", "CORP\\alice", "101111"]) {
    const [expected, actual] = [await getent(stock, "group", key), await getent(ours, "group", key)];
    assert.deepEqual([actual.split(":", 3), members(actual)], [expected.split(":", 3), members(expected)], key);
  }
  assert.equal(
    withoutGecos(await getent(ours, "passwd", "CORP\\staff")),
    withoutGecos(await getent(stock, "passwd", "CORP\\staff")),
  );
});

test("enumeration lists what winbind lists", async () => {
  for (const database of ["passwd", "group"]) {
    const list = async (host) =>
      (await host.ok(["getent", database]))
        .split("\n")
        .filter((line) => line.startsWith("CORP\\"))
        .map((line) => line.split(":", 3).join(":"))
        .sort();
    assert.deepEqual(await list(ours), await list(stock));
  }
  assert.doesNotMatch(await unconfigured.ok(["getent", "passwd"]), /CORP/);
});

test("with no configuration, alice has the id that SSSD gives her, and groups list their members", async () => {
  assert.equal(field(await getent(unconfigured, "passwd", "alice@corp.test"), 2), "1940601103");
  assert.deepEqual(members(await getent(unconfigured, "group", "CORP\\staff")), [
    "CORP\\alice",
    "CORP\\bob",
    "CORP\\jürgen",
  ]);
});

test("a comma and an umlaut in a CN show no escape, and the user logs in", async () => {
  for (const host of [ours, unconfigured]) {
    assert.deepEqual(members(await getent(host, "group", "CORP\\BÜRO")), ["CORP\\jörg"]);
    assert.ok((await groupNames(host, "CORP\\jörg")).includes("CORP\\büro"));
  }
  assert.ok((await login(ours, "CORP\\jörg", PASSWORD)).ok);
});

test("a UPN with another suffix finds its user and logs her in", async () => {
  assert.equal(field(await getent(ours, "passwd", "c.test@alt.test"), 0), "CORP\\carol");
  assert.ok((await login(ours, "c.test@alt.test", PASSWORD)).ok);
});

test("a colon and a line break in a display name leave one line of seven fields", async () => {
  const line = await getent(ours, "passwd", "CORP\\odd");
  assert.deepEqual([line.split(":").length, field(line, 4)], [7, "Boss 0 0 root  0 0"]);
  assert.ok((await login(ours, "CORP\\odd", PASSWORD)).ok);
});

test("brackets and stars in a name are text", async () => {
  for (const key of ["CORP\\*", "CORP\\ali*", "*@corp.test", "CORP\\alice)(cn=*"]) {
    assert.equal(await getent(ours, "passwd", key), undefined, key);
  }
  await writePamService(ours, "pam_sidbridge.so [require_membership_of=CORP\\Admins (lab)]", "admins");
  assert.ok((await login(ours, "CORP\\bob", PASSWORD, { service: "admins" })).ok);
  assert.ok(!(await login(ours, "CORP\\alice", PASSWORD, { service: "admins" })).ok);
});

test("an all-digit name is offered only with its domain", async () => {
  assert.equal(field(await getent(short, "passwd", "1alice"), 0), "1alice");
  for (const name of ["123456", "0"]) {
    const line = await getent(short, "passwd", `CORP\\${name}`);
    assert.equal(field(line, 0), `CORP\\${name}`);
    assert.equal(await getent(short, "passwd", field(line, 2)), line);
  }
  assert.equal((await short.run(["id", "123456"])).status, 1);
  assert.equal(await short.ok(["id", "-un", "0"]), "root");
});

test("a domain's root, root$ and sudo keep qualified names and gain nothing", async () => {
  for (const name of ["CORP\\root", "CORP\\root$"]) {
    const line = await getent(short, "passwd", name);
    assert.equal(field(line, 0), name);
    assert.ok(Number(field(line, 2)) > 100_000);
  }
  for (const name of ["ROOT", "root$"]) assert.equal(await getent(short, "passwd", name), undefined);
  assert.deepEqual(await groupNames(short, "root"), ["root"]);
  assert.ok(!(await login(short, "root", PASSWORD)).ok);
  const groups = await groupNames(short, "bob");
  assert.ok(groups.includes("CORP\\sudo") && !groups.includes("sudo"), groups.join());
  assert.deepEqual(members(await getent(short, "group", "sudo")), []);
});

test("normalised names resolve cold and warm, and two that collapse never merge", async () => {
  const check = async () => {
    assert.deepEqual(members(await getent(short, "group", "lab_admins")), ["alice"]);
    assert.deepEqual(members(await getent(short, "group", "lab_users")), ["bob"]);
  };
  await check();
  assert.equal(field(await getent(short, "passwd", "dave_space"), 5), "/home/CORP/dave_space");
  await lab.dc1.addGroup("lab admins", ["jürgen"]);
  await short.ok(["sidbridge", "cache", "flush"]);
  const other = await getent(short, "group", "lab admins");
  assert.deepEqual([field(other, 0), members(other)], ["lab admins", ["jürgen"]]);
  await check();
  await check();
  assert.match(short.log, /collapse into one name/);
});
