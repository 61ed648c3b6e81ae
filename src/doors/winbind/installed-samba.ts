import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { promisify } from "node:util";
import { SidbridgeError, toError } from "../../identity/errors.js";
import type { InterfaceVersion } from "./structures.js";

/** Samba's programs that need winbindd, or come with its clients. `wbinfo` is not among them: it may be ours. */
const PROGRAMS = ["/usr", "/usr/local", "/usr/local/samba"].flatMap((prefix) =>
  ["bin/ntlm_auth", "sbin/smbd", "sbin/winbindd"].map((program) => `${prefix}/${program}`),
);
const VERSION_TIMEOUT_MS = 10_000;
const SET_IT = "set `sidbridge:winbind interface` to 32 (Samba 4.17 to 4.21) or 33 (from 4.22)";

export function findSambaProgram(): string | undefined {
  return PROGRAMS.find((program) => existsSync(program));
}

/** From what a Samba program prints for `--version`. */
export function interfaceOfRelease(printed: string): InterfaceVersion {
  const [release, major, minor] = /(\d+)\.(\d+)\.\d+/.exec(printed) ?? [];
  if (release === undefined) throw new SidbridgeError("samba-version", `cannot tell Samba's version; ${SET_IT}`);
  const atLeast = (wanted: number): boolean => Number(major) > 4 || (Number(major) === 4 && Number(minor) >= wanted);
  if (!atLeast(17)) {
    throw new SidbridgeError("samba-version", `Samba ${release} speaks an older protocol; upgrade it to 4.17 or later`);
  }
  return atLeast(22) ? 33 : 32;
}

/** A client's request does not say which version it speaks, so we ask the installed Samba. */
export async function installedInterface(program: string | undefined): Promise<InterfaceVersion> {
  if (program === undefined) throw new SidbridgeError("samba-version", `Samba is not installed; ${SET_IT}`);
  const { stdout } = await promisify(execFile)(program, ["--version"], { timeout: VERSION_TIMEOUT_MS, env: {} }).catch(
    (cause: unknown) => {
      throw new SidbridgeError("samba-version", `${toError(cause).message.trim()}; ${SET_IT}`, { cause });
    },
  );
  return interfaceOfRelease(stdout);
}
