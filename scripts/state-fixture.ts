// node --import tsx scripts/state-fixture.ts NAME: keeps a member's state as test/fixtures/state/NAME.
// Run it when a stored format gets a new version. A folder that has been released is never changed.
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CHECKOUT, Lab, login, PASSWORD, smbConf, waitFor, writePamService } from "../test/lab/index.js";

const CONFIG = smbConf(
  "idmap config CORP : backend = tdb",
  "idmap config PARTNER : backend = sss",
  "idmap config PARTNER : range = 1000000-2000199999",
  "winbind expand groups = 5",
  "winbind offline logon = yes",
  "sidbridge:offline max age = 0",
);

const QUESTIONS = [
  ["id", "CORP\\alice"],
  ["id", "PARTNER\\pat"],
  ["getent", "passwd", "jürgen@corp.test"],
  ["getent", "group", "CORP\\staff", "KEPT\\operators"],
  ["sidbridge", "idmap", "export"],
];

const [name] = process.argv.slice(2);
const folder = join(CHECKOUT, "test/fixtures/state", name ?? "");
if (name === undefined || existsSync(folder)) throw new Error("name a folder that test/fixtures/state does not have");

const lab = await Lab.start({ partner: true });
try {
  const member = await lab.sidbridge("kept", { smbConf: CONFIG, samba: false });
  await waitFor("the trust is known", () => member.succeeds(["id", "PARTNER\\pat"]));
  await member.ok(["sidbridge", "localgroup", "add", "operators"]);
  await member.ok(["sidbridge", "localgroup", "addmem", "operators", "CORP\\engineers"]);
  await writePamService(member, "pam_sidbridge.so cached_login");
  if (!(await login(member, "CORP\\alice", PASSWORD)).ok) throw new Error("alice cannot log in");
  const answers: { command: string[]; output: string }[] = [];
  for (const command of QUESTIONS) answers.push({ command, output: await member.ok(command) });
  await member.daemon.stop();

  mkdirSync(join(folder, "state"), { recursive: true });
  for (const file of (await member.ok(["ls", "/var/lib/sidbridge"])).split("\n")) {
    writeFileSync(join(folder, "state", file), await member.readBytes(`/var/lib/sidbridge/${file}`));
  }
  writeFileSync(join(folder, "krb5.keytab"), await member.readBytes("/etc/krb5.keytab"));
  writeFileSync(join(folder, "smb.conf"), CONFIG);
  writeFileSync(join(folder, "expected.json"), `${JSON.stringify({ password: PASSWORD, answers }, undefined, 2)}\n`);
} finally {
  await lab.stop();
}
