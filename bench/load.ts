// How fast the daemon gives cached answers to many clients while it has long work in hand.
import assert from "node:assert/strict";
import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { RUN_DIRECTORY, STATE_DIRECTORY } from "../src/config/paths.js";
import { CLIENTS, checkedTimes, keyLines, type Times } from "./probes.js";
import { listsEveryone, type Trial, userQuestions } from "./rows.js";

export const CLIENT_COUNT = 64;
export const P99_TARGET_US = 50_000;

const PRELOAD_TIMEOUT_MS = 90_000;
const QUIET_MS = 1000;
const LISTINGS = 20;

export interface Load {
  readonly name: string;
  measure(trial: Trial): Promise<Times>;
}

async function during(trial: Trial, work: () => Promise<void>): Promise<Times> {
  const questions = userQuestions(trial, trial.population.sample(2, CLIENT_COUNT));
  const clients = trial.member.spawn([CLIENTS]);
  clients.stdin.write(keyLines(questions));
  try {
    await clients.waitForOutput(/running/);
    await work();
  } finally {
    clients.stdin.end();
  }
  return checkedTimes((await clients.exited).stdout, questions);
}

/** Watched from outside: asking for the status again and again would itself load the machine and the daemon. */
async function snapshotSettles({ member }: Trial): Promise<void> {
  const path = member.path(`${RUN_DIRECTORY}/snapshot`);
  const used = (file: string): number | undefined => statSync(file, { throwIfNoEntry: false })?.blocks;
  for (let before: number | undefined; before !== used(path) || used(`${path}.new`) !== undefined; ) {
    before = used(path);
    await sleep(QUIET_MS);
  }
}

async function preload(trial: Trial): Promise<Times> {
  const { member } = trial;
  await member.ok(`rm -f ${STATE_DIRECTORY}/cache.db*`);
  const daemon = await member.serve();
  const times = await during(trial, async () => {
    assert.ok(!member.log.includes("preloaded"), "the preload was over before the clients began: use more users");
    await daemon.waitForOutput(/preloaded/, PRELOAD_TIMEOUT_MS);
    await snapshotSettles(trial);
  });
  assert.match(await member.ok(["sidbridge", "status", "--json"]), /"preload":\s*"complete"/);
  return times;
}

async function enumeration(trial: Trial): Promise<Times> {
  const listings: string[] = [];
  const times = await during(trial, async () => {
    while (listings.length < LISTINGS) listings.push(await trial.member.ok(["getent", "passwd"]));
  });
  for (const listing of listings) assert.ok(listsEveryone(trial, listing.split("\n")), "a listing was wrong");
  return times;
}

/** In order: the first starts the daemon, with an empty cache. */
export const LOADS: readonly Load[] = [
  { name: "A preload", measure: preload },
  { name: "Full enumerations", measure: enumeration },
];
