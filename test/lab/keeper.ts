import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";

export function childOf(pid: number | undefined): number | undefined {
  try {
    return Number.parseInt(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8"), 10) || undefined;
  } catch {
    return undefined;
  }
}

/**
 * The first process of a set of namespaces. It ends when its standard input closes, however this process ends, and
 * the kernel then removes every process, mount and file inside.
 */
export class Keeper {
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #lines: AsyncIterator<string>;
  readonly #ended: Promise<unknown>;
  #errors = "";

  private constructor(command: string[]) {
    this.#child = spawn("env", command, { detached: true });
    this.#child.stdin.on("error", () => {});
    this.#child.stderr.on("data", (chunk) => {
      this.#errors += chunk;
    });
    this.#lines = createInterface({ input: this.#child.stdout })[Symbol.asyncIterator]();
    this.#ended = new Promise((resolve) => this.#child.on("close", resolve));
  }

  /** Runs `script` in new namespaces of these kinds, inside the network and mounts of `parent`. */
  static async start(namespaces: string[], script: string, args: string[], parent?: Keeper): Promise<Keeper> {
    const enter = parent ? ["nsenter", `--target=${parent.pid}`, "--net", "--mount", "--root", "--wd"] : [];
    const unshare = ["unshare", "--mount", "--pid", "--fork", ...namespaces];
    const keeper = new Keeper([...enter, ...unshare, "bash", join(import.meta.dirname, script), ...args]);
    await keeper.#answer();
    return keeper;
  }

  get pid(): number {
    const pid = this.#child.exitCode === null ? childOf(this.#child.pid) : undefined;
    if (pid === undefined) throw new Error("this lab host has been removed");
    return pid;
  }

  async ask(line: string): Promise<void> {
    this.#child.stdin.write(`${line}\n`);
    await this.#answer();
  }

  async stop(): Promise<void> {
    this.#child.stdin.end();
    await this.#ended;
  }

  async #answer(): Promise<void> {
    if (!(await this.#lines.next()).done) return;
    await this.#ended;
    throw new Error(`cannot make the lab's namespaces (they need root and overlayfs):\n${this.#errors}`);
  }
}
