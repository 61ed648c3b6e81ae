import { execFile } from "node:child_process";
import { mkdirSync } from "node:fs";
import type { Settings } from "../config/settings.js";
import { errorCode, SidbridgeError } from "../identity/errors.js";
import { sidToBytes } from "../identity/sid.js";
import { type SambaPaths, sambaFiles } from "../samba/files.js";
import { readSambaMembership, type SambaMembership } from "../samba/secrets.js";
import type { MachineAccount } from "./membership.js";
import { passwordsToTry } from "./membership.js";
import { afterChangeTo, newMachinePassword } from "./passwords.js";
import { digest, type MembershipStore } from "./store.js";

export type SambaSettings = SambaPaths & Pick<Settings, "netbiosName">;

const TOOL_TIMEOUT_MS = 20_000;
const TOOL_PATH = "/usr/local/samba/bin:/usr/local/bin:/usr/bin:/bin";
const WORKSTATION_CHANNEL = 2;
const EARLIER_PASSWORDS = 2;

/** What secrets.tdb holds for this very account. */
export function sambaCopy(
  account: Pick<MachineAccount, "domain" | "netbiosName">,
  config: SambaSettings,
): SambaMembership | undefined {
  const { domain, netbiosName } = account;
  if (config.netbiosName !== netbiosName) return undefined;
  const samba = readSambaMembership({ ...config, workgroup: domain.name, realm: domain.dnsName.toUpperCase() });
  return samba?.domainSid === domain.sid ? samba : undefined;
}

/** Only Samba's own programs write its files: they take its locks, and know its current format. */
function runTool(
  tool: string,
  args: readonly string[],
  account: MachineAccount,
  config: SambaSettings,
  input = "",
): Promise<void> {
  const options = Object.entries({
    security: "ads",
    workgroup: account.domain.name,
    realm: account.domain.dnsName.toUpperCase(),
    "netbios name": account.netbiosName,
    "private dir": config.sambaPrivateDirectory,
    "state directory": config.sambaStateDirectory,
  }).map(([name, value]) => `--option=${name}=${value}`);
  return new Promise((resolve, reject) => {
    const limits = { timeout: TOOL_TIMEOUT_MS, killSignal: "SIGKILL", env: { PATH: TOOL_PATH } } as const;
    const child = execFile(tool, ["--configfile=/dev/null", ...options, ...args], limits, (error, _stdout, stderr) => {
      if (error === null) return resolve();
      const missing = errorCode(error) === "ENOENT";
      const reason = missing
        ? `Samba's "${tool}" is not installed. Install samba-common-bin`
        : `"${tool}" failed: ${stderr.trim().split("\n").at(-1) || `status ${error.code ?? error.signal}`}`;
      reject(
        new SidbridgeError(
          missing ? "no-samba-tools" : "samba-secrets",
          `Cannot store the machine password in ${sambaFiles(config).secrets}: ${reason}.`,
        ),
      );
    });
    child.stdin?.on("error", () => undefined).end(input);
  });
}

async function storePassword(store: MembershipStore, config: SambaSettings): Promise<void> {
  const { current } = store.record.passwords;
  await runTool("net", ["changesecretpw", "--force", "--stdin"], store.record, config, `${current}\n`);
  if (sambaCopy(store.record, config)?.password !== current) {
    throw new SidbridgeError("samba-secrets", `"net changesecretpw" did not change ${sambaFiles(config).secrets}.`);
  }
  store.update(() => ({ sambaDigest: digest(current) }));
}

/** Takes over a password that Samba has set, with `net ads changetrustpw` or `net ads join`. Says whether it had. */
export function followSamba(store: MembershipStore, config: SambaSettings): boolean {
  const password = sambaCopy(store.record, config)?.password;
  if (password === undefined || digest(password) === store.reload().sambaDigest) return false;
  const isNews = !passwordsToTry(store.record.passwords).includes(password);
  store.update((record) => ({
    ...(isNews && { ...afterChangeTo(password, record), keyVersion: undefined }),
    sambaDigest: digest(password),
  }));
  return isNews;
}

/** Where Samba has a copy of this account, brings it up to date. Call `followSamba` first. */
export async function updateSamba(store: MembershipStore, config: SambaSettings): Promise<void> {
  const samba = sambaCopy(store.record, config);
  const isStale = samba?.password !== store.record.passwords.current;
  if (samba !== undefined && isStale && digest(samba.password) === store.record.sambaDigest)
    await storePassword(store, config);
}

/** Gives Samba a copy of this account. `net` changes only a membership that exists, so a stand-in is made first. */
export async function shareWithSamba(store: MembershipStore, config: SambaSettings): Promise<void> {
  followSamba(store, config);
  const { domain, netbiosName } = store.record;
  if (sambaCopy(store.record, config) !== undefined) return updateSamba(store, config);
  const { secrets } = sambaFiles(config);
  const realm = domain.dnsName.toUpperCase();
  if (config.netbiosName !== netbiosName) {
    throw new SidbridgeError(
      "samba-secrets",
      `This host joined as ${netbiosName}. Set "netbios name = ${netbiosName}".`,
    );
  }
  if (readSambaMembership({ ...config, workgroup: domain.name, realm }) !== undefined) {
    throw new SidbridgeError(
      "samba-secrets",
      `${secrets} belongs to another domain named ${domain.name}. Move it away.`,
    );
  }
  const standIn = newMachinePassword();
  const hex = (text: string): string => Buffer.from(`${text}\0`).toString("hex");
  const records = [
    [`SID/${domain.name}`, "hex", Buffer.concat([sidToBytes(domain.sid)], 68).toString("hex")],
    [`MACHINE_SEC_CHANNEL_TYPE/${domain.name}`, "uint32", String(WORKSTATION_CHANNEL)],
    [`MACHINE_LAST_CHANGE_TIME/${domain.name}`, "uint32", String(Math.floor(Date.now() / 1000))],
    [`SALTING_PRINCIPAL/DES/${realm}`, "hex", hex(`host/${netbiosName.toLowerCase()}.${domain.dnsName}@${realm}`)],
    [`MACHINE_PASSWORD/${domain.name}`, "hex", hex(standIn)],
  ];
  mkdirSync(config.sambaPrivateDirectory, { recursive: true, mode: 0o700 });
  store.update(() => ({ sambaDigest: digest(standIn) }));
  for (const [key, ...value] of records) {
    await runTool("dbwrap_tool", ["--persistent", secrets, "store", `SECRETS/${key}`, ...value], store.record, config);
  }
  // The stand-in has shown in the process list. Samba honours two earlier passwords, so it is pushed out of both.
  for (let change = 0; change < EARLIER_PASSWORDS; change++) await storePassword(store, config);
  await storePassword(store, config);
}
