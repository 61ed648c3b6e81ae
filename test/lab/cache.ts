import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";

/** Not under /var: the kernel refuses a layer that lies inside a folder which it is laid over. */
export const CACHE = process.env.SIDBRIDGE_LAB_CACHE ?? "/srv/sidbridge-lab";

export function progress(message: string): void {
  process.stderr.write(`lab: ${message}\n`);
}

/** The folder that `build` made from `inputs`. Processes that ask at the same time build it once. */
export async function cached(name: string, inputs: unknown, build: (folder: string) => Promise<void>): Promise<string> {
  const key = createHash("sha256").update(JSON.stringify(inputs)).digest("hex").slice(0, 12);
  const folder = join(CACHE, `${name}-${key}`);
  if (existsSync(folder)) return folder;
  mkdirSync(CACHE, { recursive: true });
  const unlock = await lock(`${folder}.lock`);
  try {
    if (!existsSync(folder)) {
      const draft = `${folder}.draft`;
      rmSync(draft, { recursive: true, force: true });
      mkdirSync(draft);
      await build(draft);
      renameSync(draft, folder);
    }
    return folder;
  } finally {
    unlock();
  }
}

/** The lock lasts as long as the pipe to its holder, so a killed process cannot leave it behind. */
async function lock(file: string): Promise<() => void> {
  const holder = spawn("flock", [file, "sh", "-c", "echo; exec cat"], { stdio: ["pipe", "pipe", "inherit"] });
  await once(holder, "spawn");
  await once(holder.stdout, "readable");
  if (holder.stdout.read() === null) throw new Error(`cannot lock ${file}`);
  holder.stdout.resume();
  return () => holder.stdin.end();
}
