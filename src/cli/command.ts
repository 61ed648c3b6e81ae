/** What each file in `commands/` exports as `command`. The file's name is the command's name. */
export interface Command {
  /** One line, for the list of commands. */
  readonly summary: string;
  /** Each way to call it, without the leading `sidbridge`. Help, manual page and completion are made from these. */
  readonly usage: readonly string[];
  /** Each flag as it is typed (`--ou DN`), and what it does. */
  readonly flags?: Readonly<Record<string, string>>;
  /** Whole command lines. */
  readonly examples: readonly string[];
  /** Resolves to the exit status. A thrown `UsageError`, or one of `parseArgs`, exits 2; any other error exits 1. */
  run(args: string[], context: CommandContext): Promise<number>;
}

export interface CommandContext {
  /** From `--config FILE`, which every command takes and `args` no longer holds. */
  readonly configFile: string | undefined;
}
