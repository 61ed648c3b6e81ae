import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, before, describe, it } from "node:test";
import { CHECKOUT, CORP, Lab, type SidbridgeMember, smbConf, userEntry, type WinbindMember } from "../lab/index.js";
import { block, group, user } from "../unit/idmap/rig.js";
import { ACCOUNTS, backendContract } from "./idmap/contract.js";
import { type OpenRemote, remoteRigs } from "./idmap/remote.js";
import { CA_FILE, SECRET, Slapd } from "./idmap/slapd.js";
import { provideIds, subjects } from "./idmap/subjects.js";

let lab: Lab;
let ours: SidbridgeMember;
let stock: WinbindMember;
let slapd: Slapd;
let openRemote: OpenRemote;

const SUBJECTS = subjects(() => slapd);
const serving = new Set();
const DOMAIN_USERS = group(513);
const open = (config, options?) => openRemote(config, { secret: SECRET, ...options });

before(async () => {
  lab = await Lab.start();
  [ours, stock, slapd] = await Promise.all([
    lab.sidbridge("ours", { smbConf: smbConf(), upTo: "install" }),
    lab.winbind("stock", { upTo: "join" }),
    lab.host("ids1").then((host) => Slapd.create(host, "writer")),
  ]);
  await Promise.all([
    provideIds(lab, slapd, [ours, stock]),
    ...[ours, stock].flatMap((host) => [
      slapd.introduceTo(host),
      host.write("/etc/ldap/ldap.conf", `TLS_CACERT ${CA_FILE}\n`),
    ]),
    remoteRigs(ours).then((opener) => {
      openRemote = opener;
    }),
  ]);
});

after(() => lab?.stop());

/** Starts a member's daemon afresh, with this back end and, where that is CORP's alone, `tdb` for the rest. */
async function serveWith(member, { backend, domain = "CORP", range, options }, more = "") {
  const { ldap_ca_file: _, ...winbindOptions } = (await options?.()) ?? {};
  const blocks = (domain === "*" ? "" : block("*", "tdb", "3000-7999")) + block(domain, backend, range, winbindOptions);
  if (serving.has(member)) await member.daemon.stop("SIGKILL");
  if (member === stock) await stock.stop();
  await member.write("/etc/samba/smb.conf", smbConf().replace(/^idmap config.*\n/gm, "") + blocks + more);
  await member.ok(`rm -f /var/lib/sidbridge/{idmap,cache}.db* /run/samba/gencache.tdb /var/cache/samba/gencache.tdb \
    /var/lib/samba/{winbindd_idmap,winbindd_cache,autorid,private/idmap2}.tdb`);
  if (winbindOptions.ldap_user_dn) {
    const setSecret =
      member === stock ? ["net", "idmap", "set", "secret", domain, SECRET] : ["sidbridge", "idmap", "secret", domain];
    await member.ok(setSecret, { stdin: `${SECRET}\n` });
  }
  serving.add(member);
  await member.serve();
}

describe("the contract of a back end", () => {
  for (const [title, subject] of Object.entries(SUBJECTS)) backendContract(title, subject, { open, host: () => ours });
});

describe("one smb.conf under stock winbind and sidbridge", () => {
  // Carol.Mixed, jürgen, a domain-local and a distribution group, and a SID that names nobody.
  const others = [user(1105), user(1107), DOMAIN_USERS, group(1114), group(1115), user(9999)];
  const sids = [...ACCOUNTS, ...others].map(({ sid }) => sid);
  const extra = { autorid: ["S-1-1-0", "S-1-5-11", `${CORP.sid}-250000`], tdb: ["S-1-1-0"] };

  // Winbind lacks the first two, and finds sfu20's attributes by OIDs that cannot share a schema with RFC 2307's.
  const oursAlone = ["sss", "module", "ad, sfu20"];

  for (const [title, subject] of Object.entries(SUBJECTS).filter(([name]) => !oursAlone.includes(name))) {
    it(`gives the same ids both ways with ${title}`, async () => {
      await Promise.all([serveWith(stock, subject), serveWith(ours, subject)]);

      const question = ["wbinfo", `--sids-to-unix-ids=${[...sids, ...(extra[title] ?? [])]}`];
      const [stockIds, ourIds] = await Promise.all([stock.ok(question), ours.ok(["sidbridge", ...question])]);
      assert.equal(ourIds, stockIds);
      const numbers = new Set(stockIds.match(/(?<= )\d+$/gm));
      assert.ok(numbers.size >= 2, stockIds);

      const unused = Number(subject.range.split("-")[0]) + 777;
      const ids = [...numbers, unused].flatMap((id) => [`u${id}`, `g${id}`]);
      // Flushed, or winbind would repeat what it has just said; singly, as one miss can fail its whole batch.
      const singly = `net cache flush; for id in ${ids.join(" ")}; do wbinfo --unix-ids-to-sids=$id || echo NOT MAPPED; done`;
      const [stockSids, ourSids] = await Promise.all([
        stock.ok(`{ ${singly}; } | grep -v failed`),
        ours.ok(["sidbridge", "wbinfo", `--unix-ids-to-sids=${ids}`]),
      ]);
      assert.equal(ourSids, stockSids);
      for (const { sid } of ACCOUNTS) assert.ok(ourSids.includes(sid), ourSids);
    });
  }
});

describe("ad", () => {
  const AD = block("CORP", "ad", "0-59999");
  const sidOf = async (name) => ({ sid: await lab.dc1.sid(name) });
  const passwd = async (name) => (await ours.run(["getent", "passwd", `CORP\\${name}`])).stdout.trim();

  before(async () => {
    await lab.dc1.add([
      userEntry(CORP, "zero", { uidNumber: 0, gidNumber: 51000 }),
      userEntry(CORP, "wheel", { uidNumber: 50010, gidNumber: 0 }),
      userEntry(CORP, "groupless", { uidNumber: 50011 }),
      userEntry(CORP, "twin", { uidNumber: 50002 }),
    ]);
  });

  it("never gives id 0, falls back to the Windows primary group, and logs why a user is unmapped", async () => {
    const options = () => ({ unix_primary_group: "yes", unix_nss_info: "yes" });
    await serveWith(ours, { backend: "ad", range: "0-59999", options }, "idmap config * : range = 70000-79999\n");
    assert.match(await passwd("alice"), /^CORP\\alice:\*:50001:51000:.*:\/home\/alice:\/bin\/dash$/);
    assert.match(await passwd("groupless"), /:50011:50513:/);
    assert.match(await passwd("wheel"), /:50010:50513:/);
    assert.deepEqual([await passwd("zero"), await passwd("Carol.Mixed")], ["", ""]);
    await ours.daemon.waitForOutput(/is unmapped: uid 0 is never given to a domain account/);
    await ours.daemon.waitForOutput(/is unmapped: Carol.Mixed has no uidNumber/);
  });

  it("leaves a uidNumber that two users have with the first, in both directions", async () => {
    const rig = await open(AD);
    assert.deepEqual(await rig.ids(user(1104), await sidOf("twin")), ["uid 50002", "absent"]);
    assert.deepEqual(await rig.sids("uid 50002"), [user(1104).sid]);
  });

  it("does not take an account from a logon, which has no attributes, for one without an id", async () => {
    const account = { ...user(1103), name: "alice", primaryGroup: DOMAIN_USERS.sid };
    assert.deepEqual(await (await open(AD)).ids({ ...user(1103), account }), ["uid 50001"]);
  });
});

describe("nss", () => {
  it("reads no name as an id or an option, and does not wait on the daemon's own NSS module", async () => {
    await lab.dc1.add(
      ["30001", "--help"].map((name, index) => userEntry(CORP, `odd${index}`, { sAMAccountName: name })),
    );
    await serveWith(ours, SUBJECTS.nss, "winbind use default domain = yes\n");
    const sids = [user(1103).sid, user(1107).sid, await lab.dc1.sid("30001"), await lab.dc1.sid("--help")];
    const answers = await ours.ok(["sidbridge", "wbinfo", `--sids-to-unix-ids=${sids}`]);
    assert.deepEqual(answers.match(/(?<=-> ).*/g), ["uid 30001", "unmapped", "unmapped", "unmapped"]);
    await ours.daemon.waitForOutput(/no Unix user is named jürgen/);
    await ours.daemon.waitForOutput(/no Unix user is named --help/);
  });
});

describe("a range that fails a SID", () => {
  it("is named by the log and by status, whether it is too short or full", async () => {
    await serveWith(ours, { backend: "rid", range: "100000-101103" }, "idmap config * : range = 3000-3000\n");
    assert.ok(await ours.succeeds(["id", "CORP\\alice"]));
    assert.equal((await ours.run(["getent", "passwd", "CORP\\bob"])).status, 2);
    await ours.cli(["wbinfo", "--sids-to-unix-ids=S-1-1-0,S-1-5-11"]);
    const status = await ours.ok(["sidbridge", "status"]);
    for (const problem of [/past the end of the range 100000-101103/, /the range 3000-3000 is full/]) {
      assert.match(status, problem);
      await ours.daemon.waitForOutput(problem);
    }
  });
});

describe("a damaged idmap.db", () => {
  it("leaves the daemon serving computed ids, and is restored as the manual says", async () => {
    const gidOf = async (sid) => (await ours.cli(["wbinfo", "-Y", sid])).stdout.trim();
    await serveWith(ours, { backend: "rid", range: "100000-999999" });
    const early = await gidOf("S-1-1-0");
    await ours.ok(["sidbridge", "idmap", "backup", "/root/backup.db"]);
    const late = await gidOf("S-1-5-11");
    const { stderr: journal } = await ours.daemon.stop();
    await ours.write("/var/lib/sidbridge/idmap.db", "not a database, ".repeat(500), 0o600);

    await ours.serve();
    assert.match(await ours.ok(["id", "CORP\\alice"]), /^uid=101103/);
    assert.equal(await gidOf("S-1-5-2"), "");
    assert.match(await ours.ok(["sidbridge", "status"]), /idmap\.db is damaged.*sidbridge idmap backup/s);

    await ours.daemon.stop();
    const [replay] = /sed -nE .*\nsidbridge idmap import .*/.exec(
      readFileSync(`${CHECKOUT}/docs/id-mapping.md`, "utf8"),
    );
    await ours.ok(`set -e; cd /root; cp backup.db /var/lib/sidbridge/idmap.db; ${replay}`, { stdin: journal });
    await ours.serve();
    assert.deepEqual([early, late], ["3000", "3001"]);
    assert.deepEqual([await gidOf("S-1-5-2"), await gidOf("S-1-5-11"), await gidOf("S-1-1-0")], ["3002", late, early]);
  });
});
