import assert from "node:assert/strict";
import { before, describe, it } from "node:test";
import { bare, block, group, PARTNER, user } from "../../unit/idmap/rig.js";
import type { OpenRemote } from "./remote.js";

/** alice, bob, engineers and staff. A back end that reads ids must have some for them. */
export const ACCOUNTS = [user(1103), user(1104), group(1111), group(1112)];

const numberOf = (answer) => Number(answer.split(" ")[1]);
const asQuery = (answer, { kind }) => `${kind === "user" ? "uid" : "gid"} ${numberOf(answer)}`;

/**
 * What holds for every back end. `subject.options()` gives the options of a block whose allocations start afresh,
 * and `open(config, options)` a rig on `host()`.
 */
export function backendContract(title, subject, { open, host }) {
  const { backend, domain = "CORP", range, allocates = false, givesLocalIds = false } = subject;
  const [low, high] = range.split("-").map(Number);
  const fresh = async (more = {}) => block(domain, backend, range, { ...(await subject.options?.()), ...more });

  describe(title, () => {
    let config: string;
    let rig: Awaited<ReturnType<OpenRemote>>;
    let ids: string[];
    let queries: string[];
    const reopen = (more = "") => open(config + more, { stateDirectory: rig.stateDirectory });

    before(async () => {
      config = await fresh();
      rig = await open(config);
      ids = await rig.ids(...ACCOUNTS);
      queries = ACCOUNTS.map((account, index) => asQuery(ids[index], account));
    });

    it("gives each account its own id, in range and of its kind", () => {
      for (const [index, id] of ids.entries()) {
        assert.match(id, ACCOUNTS[index].kind === "user" ? /^(uid|both) / : /^(gid|both) /);
        assert.ok(numberOf(id) >= low && numberOf(id) <= high, id);
      }
      assert.equal(new Set(ids).size, ACCOUNTS.length);
    });

    it("answers alike in any order, with repeats, without the kind, and all at once", async () => {
      const requests = [...ACCOUNTS.toReversed(), ...ACCOUNTS.map(({ sid }) => ({ sid }))];
      assert.deepEqual(await rig.ids(...requests), [...ids.toReversed(), ...ids]);
      assert.deepEqual(await rig.eachId(...requests), [...ids.toReversed(), ...ids]);
      assert.deepEqual([await rig.ids(), await rig.sids()], [[], []]);
    });

    it("maps each id back, and keeps both directions after a restart", async () => {
      const sids = ACCOUNTS.map(({ sid }) => sid);
      assert.deepEqual(await rig.sids(...queries), sids);
      const restarted = await reopen();
      assert.deepEqual(await restarted.sids(...queries), sids);
      assert.deepEqual(await restarted.peek(...ACCOUNTS), ids);
    });

    it("has no id for a SID of an unknown domain, and no owner for an id outside its range", async () => {
      assert.deepEqual(await rig.ids(bare(1103, PARTNER)), ["absent"]);
      assert.deepEqual(await rig.sids(`uid ${low - 1}`, `gid ${high + 1}`, "uid 0"), ["absent", "absent", "absent"]);
    });

    it("gives no uid below min domain uid", async () => {
      const strict = await reopen(`min domain uid = ${numberOf(ids[0]) + 1}\n`);
      assert.deepEqual([await strict.ids(ACCOUNTS[0]), await strict.sids(queries[0])], [["absent"], ["absent"]]);
    });

    it(`${givesLocalIds ? "gives" : "withholds"} an id that a local account has`, async () => {
      const passwd = await host().read("/etc/passwd");
      await host().write("/etc/passwd", `${passwd}squatter:x:${numberOf(ids[0])}:100::/:/bin/sh\n`);
      try {
        assert.deepEqual(await (await reopen()).ids(ACCOUNTS[0]), [givesLocalIds ? ids[0] : "absent"]);
      } finally {
        await host().write("/etc/passwd", passwd);
      }
    });

    it(`${allocates ? "allocates nothing" : "gives the same ids"} to fill a cache, or when read only`, async () => {
      const expected = allocates ? ACCOUNTS.map(() => "absent") : ids;
      const [preloading, readOnly] = [await open(await fresh()), await open(await fresh({ "read only": "yes" }))];
      assert.deepEqual([await preloading.peek(...ACCOUNTS), await readOnly.ids(...ACCOUNTS)], [expected, expected]);
      assert.deepEqual([await preloading.audits(), await readOnly.audits()], [[], []]);
      assert.equal((await readOnly.allocateId("gid")).kind, "absent");
      assert.equal((await rig.allocateId("gid")).kind, allocates ? "found" : "absent");
    });
  });
}
