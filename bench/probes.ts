import assert from "node:assert/strict";
import { type Host, PROJECT } from "../test/lab/index.js";

export const PROBE = "/opt/shared/probe";
export const CLIENTS = "/opt/shared/clients";

/** In microseconds. */
export interface Times {
  readonly calls: number;
  readonly median: number;
  readonly p99: number;
  readonly max: number;
}

export interface Question {
  readonly key: string;
  /** The right answer, or a test of it. */
  readonly expected: string | ((answer: string) => boolean);
}

/** Compiles on a lab host, which has libwbclient, into the folder that all hosts share. */
export async function buildProbes(host: Host): Promise<void> {
  const cc = ["cc", "-O2", "-D_GNU_SOURCE", "-Wall", "-Wextra", "-Werror"];
  const libraries = ["-isystem", "/usr/include/samba-4.0", "-lwbclient", "-lpam"];
  await host.ok([...cc, "-o", PROBE, "bench/probe.c", ...libraries], { cwd: PROJECT });
  await host.ok([...cc, "-pthread", "-o", CLIENTS, "bench/clients.c", "nss/call.c", "nss/entries.c"], { cwd: PROJECT });
}

export function keyLines(questions: readonly Question[]): string {
  return `${questions.map(({ key }) => key).join("\n")}\n\n`;
}

/** Reads a probe's output, and throws unless every answer was right. */
export function checkedTimes(output: string, questions: readonly Question[]): Times {
  const [first = "", ...answers] = output.split("\n");
  const { changed, ...times } = JSON.parse(first) as Times & { changed: number };
  for (const [index, { key, expected }] of questions.entries()) {
    const answer = answers[index] ?? "";
    const isRight = typeof expected === "string" ? answer === expected : expected(answer);
    assert.ok(isRight, `wrong answer for ${key.slice(0, 60)}: ${JSON.stringify(answer.slice(0, 200))}`);
  }
  assert.ok(changed === 0, `${changed} of ${times.calls} answers differed from the first`);
  return times;
}
