import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { CACHE, cached, progress } from "./cache.js";

const TOOLS = `dnsmasq-base bind9-dnsutils krb5-user krb5-kdc ldap-utils slapd libsasl2-modules-gssapi-mit tdb-tools
  openssh-server openssh-client sshpass sudo passwd pamtester strace nftables faketime nscd keyutils socat procps
  openssl libcap2-bin systemd man-db bash-completion python3-grpcio python3-grpc-tools python3-protobuf`;

const SAMBA = `samba samba-ad-dc samba-ad-provision samba-dsdb-modules samba-vfs-modules smbclient ldb-tools winbind
  libnss-winbind libpam-winbind libwbclient-dev sssd-ad sssd-kcm sssd-tools libnss-sss libpam-sss adcli`;

/** Folders of installed packages, which only lab hosts see. `samba` (with SSSD) lies on top of `tools`. */
export interface Layers {
  readonly tools: string;
  readonly samba: string;
}

export async function packageLayers(): Promise<Layers> {
  const tools = await layer("tools", TOOLS, []);
  return { tools, samba: await layer("samba", SAMBA, [tools]) };
}

function layer(name: string, list: string, below: string[]): Promise<string> {
  const packages = list.split(/\s+/).join(" ");
  return cached(name, [packages, below], async (folder) => {
    const logFile = join(CACHE, `${name}.log`);
    progress(`installing the ${name} packages for lab hosts, once (log: ${logFile})`);
    const log = openSync(logFile, "w");
    const script = join(import.meta.dirname, "build-layer.sh");
    const isolated = ["--pdeathsig=KILL", "unshare", "--mount", "--pid", "--kill-child", "--mount-proc"];
    const child = spawn("setpriv", [...isolated, "bash", script, folder, packages, ...below], {
      stdio: ["ignore", log, log],
    });
    closeSync(log);
    const [status] = await once(child, "exit");
    if (status !== 0)
      throw new Error(`cannot install the lab's packages:\n${readFileSync(logFile, "utf8").slice(-2000)}`);
  });
}
