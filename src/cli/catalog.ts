import { readdirSync } from "node:fs";
import { UsageError } from "../identity/errors.js";
import type { Command } from "./command.js";

export function commandNames(): string[] {
  return readdirSync(new URL("commands", import.meta.url))
    .flatMap((file) => /^([a-z-]+)\.[jt]s$/.exec(file)?.[1] ?? [])
    .sort();
}

export async function loadCommand(name: string): Promise<Command> {
  if (!commandNames().includes(name)) {
    throw new UsageError("unknown-command", `There is no command ${JSON.stringify(name)}. See "sidbridge --help".`);
  }
  return ((await import(`./commands/${name}.js`)) as { command: Command }).command;
}
