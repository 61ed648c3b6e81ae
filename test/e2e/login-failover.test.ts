import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { Lab, type SidbridgeMember, smbConf, waitFor } from "../lab/index.js";
import { assertLogsIn, auditLine } from "./login-support.js";

let lab: Lab;
let member: SidbridgeMember;

before(async () => {
  lab = await Lab.start({ dc2: true });
  member = await lab.sidbridge("m1", { smbConf: smbConf("winbind reconnect delay = 1") });
});
after(() => lab.stop());

async function controllers() {
  return JSON.parse((await member.cli(["status", "--json"])).stdout).domains[0].controllers;
}

test("with either controller frozen, a login takes under 3 s, and the next does not wait", async () => {
  await assertLogsIn(member, "CORP\\alice");
  const frozen = new Set<string>();
  for (const user of ["CORP\\alice", "CORP\\bob"]) {
    const { host } = (await controllers()).find(({ current }) => current);
    const controller = host.startsWith("dc1") ? lab.dc1 : lab.dc2;
    frozen.add(host);
    await controller.freeze();
    const first = await assertLogsIn(member, user);
    const next = await assertLogsIn(member, user);
    assert.ok(first.ms < 3000 && next.ms < 1000, `took ${first.ms} ms, then ${next.ms} ms`);
    await auditLine(member, { phase: "auth", user, allowed: true, offline: undefined });
    await controller.thaw();
    await waitFor("both to be up", async () => (await controllers()).every(({ state }) => !/down/i.test(state)));
  }
  assert.equal(frozen.size, 2);
});
