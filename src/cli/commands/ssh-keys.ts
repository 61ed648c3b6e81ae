import { parseArgs } from "node:util";
import { withDaemon } from "../../client/index.js";
import { openLocalAccounts } from "../../host/local-accounts.js";
import { UsageError } from "../../identity/errors.js";
import type { Command } from "../command.js";
import { print, printJson } from "../output.js";

/** Long enough for the daemon to give up on a controller; sshd itself would wait for ever. */
const TIMEOUT_MS = 8000;

async function keysOf(name: string): Promise<readonly string[]> {
  // sshd asks about local users too, and they never wait for the daemon.
  if (openLocalAccounts().users.byName(name) !== undefined) return [];
  return (await withDaemon(({ logins }) => logins.getSshKeys({ name }), { timeoutMs: TIMEOUT_MS })).keys;
}

export const command: Command = {
  summary: "Print a domain user's public keys, for sshd's AuthorizedKeysCommand",
  usage: ["ssh-keys [--json] USER"],
  flags: { "--json": "Print JSON" },
  examples: ["sidbridge ssh-keys 'CORP\\alice'"],
  async run(args): Promise<number> {
    const { values, positionals } = parseArgs({ args, options: { json: { type: "boolean" } }, allowPositionals: true });
    const [name] = positionals;
    if (name === undefined || positionals.length > 1) {
      throw new UsageError("bad-arguments", 'Name one user. See "sidbridge ssh-keys --help".');
    }
    const keys = await keysOf(name);
    if (values.json) printJson({ keys });
    else print(...keys);
    return 0;
  },
};
