import { readdirSync, readFileSync, statSync } from "node:fs";
import { CORP, type Lab, type Member, smbConf, writePamService } from "../test/lab/index.js";

export type ContenderName = "winbind" | "SSSD" | "sidbridge";

export interface Contender {
  readonly name: ContenderName;
  readonly nssModule: string;
  /** The id of RID 0. */
  readonly idBase: number;
  /** An account's name as this product prints it: SSSD's fast cache knows no other. */
  readonly spell: (account: string) => string;
  /** Joined and installed, with the daemon not yet started. */
  readonly prepare: (lab: Lab) => Promise<Member>;
  readonly versionCommand: string;
}

/** winbind and sidbridge get the same file and the same PAM arguments. All three keep passwords for offline logins. */
const SMB_CONF = smbConf("winbind enum users = yes", "winbind expand groups = 1", "winbind offline logon = yes");
const PAM_ARGUMENTS = "krb5_auth krb5_ccache_type=FILE cached_login";
const RID_BASE = 100_000;

const qualified = (account: string): string => `${CORP.name}\\${account}`;

export const CONTENDERS: readonly Contender[] = [
  {
    name: "winbind",
    nssModule: "winbind",
    idBase: RID_BASE,
    spell: qualified,
    versionCommand: "winbindd --version",
    async prepare(lab) {
      const member = await lab.winbind("winbind", { smbConf: SMB_CONF, upTo: "install" });
      await writePamService(member, `pam_winbind.so ${PAM_ARGUMENTS}`);
      return member;
    },
  },
  {
    name: "SSSD",
    nssModule: "sss",
    idBase: 1_940_600_000,
    spell: (account) => account,
    versionCommand: "sssd --version",
    prepare: (lab) => lab.sssd("sssd", { upTo: "install" }),
  },
  {
    name: "sidbridge",
    nssModule: "sidbridge",
    idBase: RID_BASE,
    spell: qualified,
    versionCommand: "sidbridge --version",
    async prepare(lab) {
      const member = await lab.sidbridge("sidbridge", { smbConf: SMB_CONF, upTo: "install" });
      await writePamService(member, `pam_sidbridge.so ${PAM_ARGUMENTS}`);
      // With a Node of its own, the daemon shares no page with this program, which would flatter its PSS.
      await member.ok('cp "$(realpath "$(command -v node)")" /usr/local/sbin/node');
      return member;
    },
  },
];

/** In bytes: the PSS of every process on the host but its shells, and sidbridge's snapshot, which no daemon maps. */
export function memoryOf(member: Member): number {
  const read = (pid: string, file: string): string => readFileSync(member.path(`/proc/${pid}/${file}`), "utf8");
  let bytes = (statSync(member.path("/run/sidbridge/snapshot"), { throwIfNoEntry: false })?.blocks ?? 0) * 512;
  for (const pid of readdirSync(member.path("/proc")).filter((entry) => /^\d+$/.test(entry) && entry !== "1")) {
    try {
      if (read(pid, "comm") !== "sh\n")
        bytes += 1024 * Number(/^Pss:\s+(\d+)/m.exec(read(pid, "smaps_rollup"))?.[1] ?? 0);
    } catch (error) {
      if (!["ENOENT", "ESRCH"].includes((error as NodeJS.ErrnoException).code ?? "")) throw error;
    }
  }
  return bytes;
}
