import { CORP, PASSWORD } from "./domains.js";
import { Host, type RunOptions } from "./host.js";
import type { HostProcess, Result, SpawnOptions } from "./process.js";

/** The PAM service that asks one module alone, in every phase. */
export const PAM_SERVICE = "lab";

export const KRB5_CONF = `[libdefaults]\ndefault_realm = ${CORP.realm}\ndns_lookup_kdc = true\nrdns = false\n`;

/** A member's smb.conf, with CORP on `rid` from 100000 (alice is 101103). A later line replaces an earlier one. */
export function smbConf(...lines: string[]): string {
  const base = [
    "[global]",
    `workgroup = ${CORP.name}`,
    `realm = ${CORP.realm}`,
    "security = ads",
    "kerberos method = secrets and keytab",
    "idmap config * : backend = tdb",
    "idmap config * : range = 3000-7999",
    `idmap config ${CORP.name} : backend = rid`,
    `idmap config ${CORP.name} : range = 100000-999999`,
    "template shell = /bin/bash",
  ];
  return `${[...base, ...lines].join("\n")}\n`;
}

export function writePamService(host: Host, moduleWithArguments: string, service = PAM_SERVICE): Promise<void> {
  const lines = ["auth", "account", "password", "session"].map((phase) => `${phase} required ${moduleWithArguments}\n`);
  return host.write(`/etc/pam.d/${service}`, lines.join(""));
}

export async function useNssModule(host: Host, name: string): Promise<void> {
  await host.ok(["sed", "-i", "-E", `s/^(passwd|group):.*/\\1: files ${name}/`, "/etc/nsswitch.conf"]);
}

/** A host that runs one identity daemon. */
export abstract class Member extends Host {
  #daemon: HostProcess | undefined;

  /** Starts the daemon, and waits until it answers. */
  abstract serve(): Promise<HostProcess>;

  /** The daemon that was started last: its `pid()`, `signal()`, `stop()`, `waitForOutput()`. */
  get daemon(): HostProcess {
    if (!this.#daemon) throw new Error(`no daemon has been started on ${this.name}`);
    return this.#daemon;
  }

  get log(): string {
    return this.daemon.stdout + this.daemon.stderr;
  }

  async restart(signal: NodeJS.Signals = "SIGTERM"): Promise<HostProcess> {
    await this.#daemon?.stop(signal);
    return this.serve();
  }

  protected launch(command: string[], options?: SpawnOptions): HostProcess {
    this.#daemon = this.spawn(command, options);
    return this.#daemon;
  }
}

export interface ServeOptions extends SpawnOptions {
  /** A program that runs the daemon, such as `["faketime", "-f", "+10m"]`. */
  readonly under?: readonly string[];
  readonly args?: readonly string[];
}

export class SidbridgeMember extends Member {
  /** Runs `sidbridge` with these arguments. */
  cli(args: readonly string[], options?: RunOptions): Promise<Result> {
    return this.run(["sidbridge", ...args], options);
  }

  async join(...args: string[]): Promise<void> {
    await this.ok(["sidbridge", "join", CORP.dns, "-U", "Administrator", ...args], { stdin: `${PASSWORD}\n` });
  }

  async install(): Promise<void> {
    await this.ok(["sidbridge", "install"]);
    await writePamService(this, "pam_sidbridge.so");
  }

  /** The daemon tells of its readiness as it does under systemd. */
  async serve({ under = [], args = [], ...options }: ServeOptions = {}): Promise<HostProcess> {
    const socket = "/run/lab-notify";
    await this.ok(["rm", "-f", socket]);
    const listener = this.spawn(["socat", "-d", "-d", "-u", `UNIX-RECV:${socket},unlink-close=0`, "STDOUT"]);
    try {
      await listener.waitForOutput(/starting data transfer/);
      const env = { NOTIFY_SOCKET: socket, ...options.env };
      const daemon = this.launch([...under, "sidbridge", "serve", ...args], { ...options, env });
      await daemon.waitUntil("sidbridge is ready", () => listener.stdout.includes("READY=1"));
      return daemon;
    } finally {
      await listener.stop("SIGKILL");
    }
  }
}

export class WinbindMember extends Member {
  /** With `net ads join`, as the host's smb.conf says. */
  async join(): Promise<void> {
    await this.ok(["net", "ads", "join", "--no-dns-updates", `--user=Administrator%${PASSWORD}`]);
  }

  async install(): Promise<void> {
    await useNssModule(this, "winbind");
    await writePamService(this, "pam_winbind.so");
  }

  async serve(): Promise<HostProcess> {
    const daemon = this.launch(["winbindd", "--foreground", "--debug-stdout"]);
    await daemon.waitUntil("winbindd reaches a controller", () => this.succeeds(["wbinfo", "--ping-dc"]));
    return daemon;
  }
}

export class SssdMember extends Member {
  /** With adcli. `lines` go into the domain's section of sssd.conf. */
  async join(lines: readonly string[] = []): Promise<void> {
    const server = `--domain-controller=dc1.${CORP.dns}`;
    await this.ok(["adcli", "join", "--stdin-password", "--login-user=Administrator", server, CORP.dns], {
      stdin: PASSWORD,
    });
    const config = [
      ...["[sssd]", "services = nss, pam", `domains = ${CORP.dns}`, `[domain/${CORP.dns}]`],
      ...["id_provider = ad", "access_provider = ad", "cache_credentials = true", "default_shell = /bin/bash"],
      ...["fallback_homedir = /home/%d/%u", "dyndns_update = false", "ad_gpo_access_control = disabled", ...lines],
    ];
    await this.write("/etc/sssd/sssd.conf", `${config.join("\n")}\n`, 0o600);
  }

  async install(): Promise<void> {
    await useNssModule(this, "sss");
    await writePamService(this, "pam_sss.so");
  }

  async serve(): Promise<HostProcess> {
    const daemon = this.launch(["sssd", "--interactive", "--logger=stderr"]);
    await daemon.waitUntil("SSSD resolves a user", () => this.succeeds(["getent", "passwd", `guest@${CORP.dns}`]));
    return daemon;
  }
}
