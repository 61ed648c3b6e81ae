import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { CHECKOUT, Lab, login, PROJECT, writePamService } from "../lab/index.js";

const FIXTURES = "test/fixtures/state";
const USER_VERSION_OFFSET = 60;
const STATE = "/var/lib/sidbridge";

/** A host that has the stored files and no domain to ask, so that every answer comes from them. */
async function restored(t, release) {
  const lab = await Lab.start({ domain: false });
  t.after(() => lab.stop());
  const read = (file) => readFileSync(join(CHECKOUT, FIXTURES, release, file), "utf8");
  const member = await lab.sidbridge("kept", { smbConf: read("smb.conf"), samba: false, upTo: "boot" });
  const from = join(PROJECT, FIXTURES, release);
  await member.ok(`umask 077 && cp -r --no-preserve=mode ${from}/state ${STATE} && cp ${from}/krb5.keytab /etc`);
  return { member, ...JSON.parse(read("expected.json")) };
}

const releases = readdirSync(join(CHECKOUT, FIXTURES)).sort();

for (const release of releases) {
  test(`the state that ${release} stored opens whole: ids, groups, cache and offline login`, async (t) => {
    const { member, answers, password } = await restored(t, release);
    await member.install();
    await writePamService(member, "pam_sidbridge.so cached_login");
    await member.serve();
    for (const { command, output } of answers) assert.equal(await member.ok(command), output);
    assert.ok((await login(member, "CORP\\alice", password)).ok);
    assert.ok(!(await login(member, "CORP\\alice", `not ${password}`)).ok);
  });
}

test("a file of a newer format is refused, by name, and left untouched", async (t) => {
  const { member } = await restored(t, releases.at(-1));
  for (const file of ["idmap.db", "cache.db", "logins.db", "membership.json", "domains.json"]) {
    const path = `${STATE}/${file}`;
    const original = await member.readBytes(path);
    if (file.endsWith(".json")) {
      await member.write(path, JSON.stringify({ ...JSON.parse(original), version: 999 }), 0o600);
    } else {
      const bytes = Buffer.from(original);
      bytes.writeUInt32BE(999, USER_VERSION_OFFSET);
      await member.write(path, bytes, 0o600);
    }
    const newer = await member.readBytes(path);
    const { status, stderr } = await member.cli(["serve"]);
    assert.equal(status, 1, file);
    assert.match(stderr, new RegExp(`${file}.*999`));
    assert.deepEqual(await member.readBytes(path), newer, file);
    await member.write(path, original, 0o600);
  }
});
