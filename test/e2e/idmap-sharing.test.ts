import assert from "node:assert/strict";
import { after, before, describe, it } from "node:test";
import { CORP, type Host, Lab, smbConf, type WinbindMember, waitFor } from "../lab/index.js";
import { block, group, user } from "../unit/idmap/rig.js";
import { type OpenRemote, remoteRigs } from "./idmap/remote.js";
import { CA_FILE, IDMAP_DN, SECRET, Slapd } from "./idmap/slapd.js";

const RANGE = "10000-19999";
const SERVICE_KEYTAB = "/opt/shared/ldap.keytab";

let lab: Lab;
let writer: Slapd;
let replica: Slapd;
let stock: WinbindMember;
let members: Host[];
let openers: OpenRemote[];

const users = (first, count) => Array.from({ length: count }, (_, index) => user(first + index));
const open = (table, { more = "", range = RANGE, member = 0, ...options } = {}) =>
  openers[member](block("*", "ldap", range, table) + more, { secret: SECRET, ...options });
const poolOf = async (table) =>
  Number(await writer.values(table.ldap_base_dn, "(objectClass=sambaUnixIdPool)", "uidNumber"));
const entry = (table, { sid }, uidNumber) => ({
  dn: `sambaSID=${sid},${table.ldap_base_dn}`,
  objectClass: ["sambaIdmapEntry", "sambaSidEntry"],
  ...{ sambaSID: sid, uidNumber },
});

/** Gives the writer a Kerberos key, as the manual does. */
async function giveServiceKey(host) {
  const principal = `ldap/${host.fqdn}`;
  await lab.dc1.addUser("shared-ids", { servicePrincipalName: principal, "msDS-SupportedEncryptionTypes": 24 });
  await lab.dc1.sambaTool("domain", "exportkeytab", SERVICE_KEYTAB, `--principal=${principal}`);
  await host.ok(["cp", SERVICE_KEYTAB, "/etc/krb5.keytab"]);
}

before(async () => {
  lab = await Lab.start();
  const [ids1, ids2] = await Promise.all([lab.host("ids1", { krb5Conf: true }), lab.host("ids2")]);
  [writer, stock, ...members] = await Promise.all([
    Slapd.create(ids1, "writer"),
    lab.winbind("stock", { upTo: "join" }),
    lab.sidbridge("one", { smbConf: smbConf(), upTo: "join" }),
    lab.host("two"),
    lab.host("three"),
  ]);
  await Promise.all([...members, stock, ids2].map((host) => writer.introduceTo(host)));
  [replica, openers] = await Promise.all([
    Slapd.create(ids2, "replica"),
    Promise.all(members.map(remoteRigs)),
    giveServiceKey(ids1),
  ]);
  await replica.introduceTo(members[0]);
});

after(() => lab?.stop());

describe("allocating in a shared table", () => {
  it("lets three members race over 1,000 SIDs, and stock winbind read the ids and allocate after them", async () => {
    const table = await writer.newTable();
    const requests = [...users(20_000, 900), ...users(30_000, 100).map(({ sid }) => ({ sid, kind: "group" }))];
    // Two go for the same SIDs at the same moment, and the third contends with them for the counters.
    const orders = [requests, requests, requests.toReversed()];
    const rigs = await Promise.all(orders.map((_, member) => open(table, { member })));
    const [ids, second, third] = await Promise.all(rigs.map((rig, member) => rig.eachId(...orders[member])));

    assert.deepEqual(
      ids.filter((id) => !/^[ug]id 1\d{4}$/.test(id)),
      [],
    );
    assert.equal(new Set(ids).size, 1000);
    assert.deepEqual([second, third.toReversed()], [ids, ids]);
    assert.equal((await writer.values(table.ldap_base_dn, "(sambaSID=*)", "sambaSID")).length, 1000);
    assert.equal((await Promise.all(rigs.map((rig) => rig.audits()))).flat().length, 1000);
    const next = await poolOf(table);
    assert.ok(next <= 10_900 + 3 * 25, `lost races must not use the range up: the pool is at ${next}`);

    const { ldap_ca_file: _, ...winbindOptions } = table;
    await stock.write("/etc/ldap/ldap.conf", `TLS_CACERT ${CA_FILE}\n`);
    await stock.write(
      "/etc/samba/smb.conf",
      smbConf().replace(/^idmap.*\n/gm, "") + block("*", "ldap", RANGE, winbindOptions),
    );
    await stock.ok(["net", "idmap", "set", "secret", "*", SECRET]);
    await stock.serve();
    const read = await stock.ok(["wbinfo", `--sids-to-unix-ids=${requests.map(({ sid }) => sid)}`]);
    assert.deepEqual(read.match(/(?<=-> ).*/g), ids);
    assert.equal(await stock.ok(["wbinfo", "-S", `${CORP.sid}-1103`]), String(next));
    assert.deepEqual(await rigs[1].ids(user(1103)), [`uid ${next}`]);
  });

  it("passes over ids that are in use when the counter was set back", async () => {
    const table = await writer.newTable();
    await (await open(table)).ids(...users(1, 3));
    await writer.replace(table.ldap_base_dn, "uidNumber", 500);
    assert.deepEqual(await (await open(table)).ids(user(9)), ["uid 10003"]);
  });

  it("spends one id, however often the server refuses the entry", async () => {
    const table = await writer.newTable();
    const rig = await open(table);
    // sambaSID holds only ASCII, so slapd refuses this name.
    const refused = { sid: `${CORP.sid}-ä`, kind: "user" };
    for (let attempt = 0; attempt < 3; attempt++) assert.deepEqual(await rig.ids(refused), ["unavailable"]);
    assert.deepEqual([await rig.ids(user(1)), await poolOf(table)], [["uid 10000"], 10_001]);
  });

  it("does not wrap when it is full, and names the range", async () => {
    const rig = await open(await writer.newTable(), { range: "10000-10001" });
    assert.deepEqual(await rig.ids(...users(1, 3), group(4)), ["uid 10000", "uid 10001", "absent", "gid 10000"]);
    const [{ used, problem }] = await rig.ranges();
    assert.equal(used, 2);
    assert.match(problem, /the range 10000-10001 is full/);
  });

  it("checks what others wrote into the table", async () => {
    const table = await writer.newTable();
    await writer.add([
      entry(table, user(1), 0),
      entry(table, user(2), 10_005),
      entry(table, user(3), 10_005),
      entry(table, user(4)),
    ]);
    const rig = await open(table);
    assert.deepEqual(await rig.ids(...users(1, 5)), ["absent", "uid 10005", "absent", "unavailable", "uid 10000"]);
    assert.match(await rig.why(user(4)), /shows no id/);
  });

  it("names a missing base and a second pool, and allocates nothing", async () => {
    const table = await writer.newTable();
    assert.match(
      await (await open({ ...table, ldap_base_dn: `ou=typo,${IDMAP_DN}` })).why(user(1)),
      /no entry ou=typo/,
    );
    await (await open(table)).ids(user(1));
    const objectClass = ["organizationalUnit", "sambaUnixIdPool"];
    await writer.add([{ dn: `ou=more,${table.ldap_base_dn}`, objectClass, ou: "more", uidNumber: 1, gidNumber: 1 }]);
    assert.match(await (await open(table)).why(user(2)), /both a sambaUnixIdPool/);
  });
});

describe("reaching the server", () => {
  const why = async (changes, options?) =>
    (await open({ ...(await writer.newTable()), ...changes }, options)).why(user(1));
  const MAPPED = "no reason: uid 10000";

  for (const scheme of ["ldap", "ldaps"]) {
    it(`checks the authority and the name of the certificate over ${scheme}`, async () => {
      const ldap_url = `${scheme}://${writer.host.fqdn}`;
      assert.equal(await why({ ldap_url }), MAPPED);
      assert.match(await why({ ldap_url, ldap_ca_file: "" }), /TLS failed \(.*certificate/);
      assert.match(await why({ ldap_url: `${scheme}://${writer.host.address}` }), /TLS failed \(.*does not match/);
    });
  }

  it("needs no certificate under ldap ssl = off, or over a Unix socket", async () => {
    assert.equal(await why({ ldap_url: `ldap://${writer.host.address}` }, { more: "ldap ssl = off\n" }), MAPPED);
    assert.equal(await why({ ldap_url: "ldapi://%2Fopt%2Fshared%2Fids1", ldap_ca_file: "" }), MAPPED);
  });

  it("says what to do about a wrong, missing or empty password", async () => {
    assert.match(await why({}, { secret: "wrong" }), /refuses the password of cn=member.*idmap secret/);
    for (const secret of [undefined, ""])
      assert.match(await why({}, { secret }), /no password is stored.*idmap secret/);
  });

  it("falls back to the ldap suffix and admin dn of smb.conf", async () => {
    const { ldap_user_dn, ldap_base_dn } = await writer.newTable();
    const more = `ldap admin dn = ${ldap_user_dn}\nldap suffix = ${IDMAP_DN}\nldap idmap suffix = ${ldap_base_dn.split(",")[0]}\n`;
    assert.equal(await why({ ldap_user_dn: "", ldap_base_dn: "" }, { more }), MAPPED);
    assert.equal(await poolOf({ ldap_base_dn }), 10_001);
  });

  it("binds by GSSAPI with the machine's key, and only over TLS", async () => {
    const gssapi = { ldap_bind: "gssapi", ldap_user_dn: "" };
    assert.equal(await why(gssapi, { secret: undefined, more: "netbios name = one\n" }), MAPPED);
    assert.match((await writer.values(IDMAP_DN, "(sambaSID=*)", "creatorsName")).join("\n"), /uid=one\$/i);
    await assert.rejects(why(gssapi, { more: "ldap ssl = off\n" }), /gssapi needs TLS/);
  });
});

describe("losing a server", () => {
  async function replicatedTable() {
    const table = await writer.newTable();
    await (await open(table, { member: 1 })).ids(user(1));
    await waitFor(
      "the replica",
      async () => (await replica.values(table.ldap_base_dn, "(sambaSID=*)", "sambaSID")).length,
    );
    return table;
  }

  it("reads from a replica that is listed first, and allocates at the writer", async () => {
    const table = await replicatedTable();
    const rig = await open({ ...table, ldap_url: `${replica.url} ${writer.url}` });
    assert.deepEqual(await rig.ids(user(1), user(2)), ["uid 10000", "uid 10001"]);
    assert.equal(await poolOf(table), 10_002);
  });

  it("fails over from a silent writer, allocates nothing meanwhile, and returns by itself", async () => {
    const rig = await open({ ...(await replicatedTable()), ldap_url: `${writer.url} ${replica.url}` });
    assert.deepEqual(await rig.peek(user(2)), ["absent"]);
    await writer.host.freeze();
    try {
      assert.deepEqual(await rig.ids(user(1), user(2)), ["uid 10000", "unavailable"]);
      assert.match((await rig.warnings())[0], /ids1.* is silent/);
    } finally {
      await writer.host.thaw();
    }
    await waitFor("the writer to be used again", async () => (await rig.ids(user(2)))[0] === "uid 10001");
  });

  it("keeps known mappings with no server, across a restart, and makes none up", async () => {
    const table = await writer.newTable();
    const first = await open(table);
    await first.ids(user(1), group(2));
    await writer.stop();
    const rig = await open(table, { stateDirectory: first.stateDirectory });
    try {
      assert.deepEqual(await rig.ids(user(1), group(2), user(3)), ["uid 10000", "gid 10000", "unavailable"]);
      assert.deepEqual(await rig.sids("uid 10000", "gid 10000", "uid 10001"), [
        user(1).sid,
        group(2).sid,
        "unavailable",
      ]);
      assert.equal((await rig.allocateId("gid")).kind, "unavailable");
    } finally {
      await writer.start();
    }
    assert.deepEqual([await first.ids(user(3)), await rig.ids(user(3))], [["uid 10001"], ["uid 10001"]]);
  });
});
