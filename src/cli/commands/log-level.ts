import { parseArgs } from "node:util";
import { withDaemon } from "../../client/index.js";
import { LOG_LEVELS } from "../../client/protocol.js";
import { UsageError } from "../../identity/errors.js";
import type { Command } from "../command.js";
import { print, printJson } from "../output.js";

export const command: Command = {
  summary: "Show the running daemon's log level, or change it until the next reload",
  usage: [`log-level [${LOG_LEVELS.join("|")}] [--json]`],
  flags: { "--json": "Print JSON" },
  examples: ["sidbridge log-level", "sidbridge log-level debug"],
  async run(args): Promise<number> {
    const { values, positionals } = parseArgs({ args, allowPositionals: true, options: { json: { type: "boolean" } } });
    const wanted = LOG_LEVELS.find((level) => level === positionals[0]?.toLowerCase());
    if (positionals.length !== (wanted ? 1 : 0)) {
      throw new UsageError("bad-arguments", `The level is one of ${LOG_LEVELS.join(", ")}.`);
    }
    const level = await withDaemon(async ({ admin, host }) =>
      wanted ? (await admin.setLogLevel({ level: wanted })).level : (await host.getInfo()).logLevel,
    );
    if (values.json) printJson({ level });
    else print(level);
    return 0;
  },
};
