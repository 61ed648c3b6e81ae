import { type ChildProcess, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import type { Readable, Writable } from "node:stream";
import { childOf } from "./keeper.js";
import { waitFor } from "./wait.js";

/** A program with its arguments, or one line for bash. */
export type CommandLine = string | readonly string[];

export interface SpawnOptions {
  /** Without it, `spawn` leaves standard input open and `run` closes it. */
  readonly stdin?: string | Buffer;
  readonly uid?: number;
  /** The uid, unless given. The process has no other group. */
  readonly gid?: number;
  readonly env?: Readonly<Record<string, string>>;
  readonly cwd?: string;
}

export interface Result {
  /** 128 + the signal's number when a signal ended the program. */
  readonly status: number;
  readonly stdout: string;
  readonly stderr: string;
}

/** Where every host sees the checkout: read-only, and open to all users. */
export const PROJECT = "/opt/sidbridge";

const PATH = `/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:${PROJECT}/bin`;

// A shell is the parent because nsenter, as a parent, stops whenever its child is stopped and stays so.
const PARENT = 'cd "$0" || exit 127; exec 3>&2 2>/dev/null; (exec "$@" 2>&3 3>&-); exit $?';

export function hostCommand(keeperPid: number, command: CommandLine, options: SpawnOptions = {}): string[] {
  const { uid, gid = uid, cwd = "/" } = options;
  const env = { PATH, LANG: "C.UTF-8", HOME: uid ? "/" : "/root", ...options.env };
  return [
    ...[`--target=${keeperPid}`, "--mount", "--root", "--wd", "--uts", "--ipc", "--net", "--pid", "--no-fork"],
    ...["sh", "-c", PARENT, cwd],
    ...(uid === undefined ? [] : ["setpriv", `--reuid=${uid}`, `--regid=${gid}`, "--clear-groups"]),
    ...["env", "-i", ...Object.entries(env).map(([name, value]) => `${name}=${value}`)],
    ...(typeof command === "string" ? ["bash", "-c", command] : command),
  ];
}

/** A program running on a lab host. */
export class HostProcess {
  /** Settles once the program has ended and nothing holds its output open. */
  readonly exited: Promise<Result>;
  readonly stdin: Writable;
  /** What it has written so far. */
  stdout = "";
  stderr = "";
  readonly #parent: ChildProcess;

  constructor(keeperPid: number, command: CommandLine, options: SpawnOptions) {
    const parent = spawn("nsenter", hostCommand(keeperPid, command, options), { detached: true });
    this.#parent = parent;
    this.stdin = parent.stdin.on("error", () => {});
    if (options.stdin !== undefined) this.stdin.end(options.stdin);
    this.#collect(parent.stdout, "stdout");
    this.#collect(parent.stderr, "stderr");
    this.exited = new Promise((resolve, reject) => {
      parent.on("error", reject);
      parent.on("close", (status) => resolve({ status: status ?? 137, stdout: this.stdout, stderr: this.stderr }));
    });
  }

  get running(): boolean {
    return this.#parent.exitCode === null && this.#parent.signalCode === null;
  }

  /** Its id on this machine, for /proc and `process.kill` in a test. */
  async machinePid(): Promise<number> {
    const pid = await this.#pid();
    if (pid === undefined) throw new Error(`the program has ended:\n${this.stderr}`);
    return pid;
  }

  /** Its id as programs on the host see it. */
  async pid(): Promise<number> {
    const status = readFileSync(`/proc/${await this.machinePid()}/status`, "utf8");
    return Number(/^NSpid:.*\s(\d+)$/m.exec(status)?.[1]);
  }

  async signal(signal: NodeJS.Signals): Promise<void> {
    const pid = await this.#pid();
    try {
      if (pid !== undefined) process.kill(pid, signal);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ESRCH") throw error;
    }
  }

  /** Sends the signal, and waits for the end. */
  async stop(signal: NodeJS.Signals = "SIGTERM"): Promise<Result> {
    await this.signal(signal);
    await this.signal("SIGCONT");
    await waitFor("a signalled program to end", () => !this.running);
    // A child that lives on may hold the output open.
    const release = setTimeout(() => {
      for (const stream of this.#parent.stdio) stream?.destroy();
    }, 500);
    return this.exited.finally(() => clearTimeout(release));
  }

  /** Waits until standard output or error matches. */
  waitForOutput(pattern: RegExp, timeoutMs?: number): Promise<RegExpMatchArray> {
    return this.waitUntil(`output like ${pattern}`, () => (this.stdout + this.stderr).match(pattern), timeoutMs);
  }

  /** Waits for a condition that this program should bring about, and fails with its output as soon as it ends. */
  async waitUntil<T>(what: string, check: () => T | Promise<T>, timeoutMs?: number): Promise<NonNullable<T>> {
    let value: T | undefined;
    let ended = false;
    void this.exited.then(() => {
      ended = true;
    });
    const attempt = async () => {
      const last = ended;
      value = await check();
      return value || last;
    };
    const reason = await waitFor(what, attempt, timeoutMs).then(
      () => `the program ended before ${what}`,
      (error: Error) => error.message,
    );
    if (value) return value;
    throw new Error(`${reason}\n${(this.stdout + this.stderr).slice(-4000)}`);
  }

  async #pid(): Promise<number | undefined> {
    const found = await waitFor("a program to start", () => !this.running || childOf(this.#parent.pid));
    return found === true ? undefined : (found as number);
  }

  #collect(stream: Readable, into: "stdout" | "stderr"): void {
    stream.setEncoding("utf8").on("data", (text) => {
      this[into] += text;
    });
  }
}
