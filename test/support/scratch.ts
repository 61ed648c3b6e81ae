import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pino } from "pino";

/** A new folder that is removed when the test process ends. */
export function scratchDirectory() {
  const path = mkdtempSync(join(tmpdir(), "sidbridge-test-"));
  if (scratch.length === 0) process.once("exit", removeScratch);
  scratch.push(path);
  return path;
}

const scratch: string[] = [];

function removeScratch() {
  for (const path of scratch) rmSync(path, { recursive: true, force: true });
}

/** A logger that keeps its parsed lines. */
export function recordingLog() {
  const lines = [];
  const log = pino({ level: "debug" }, { write: (line) => lines.push(JSON.parse(line)) });
  return { log, lines };
}
