// How fast the daemon gives cached answers to many clients while it has long work in hand.
import assert from "node:assert/strict";
import { STATE_DIRECTORY } from "../src/config/paths.js";
import { CLIENTS, checkedTimes, keyLines, type Times } from "./probes.js";
import { listsEveryone, type Trial, userQuestions } from "./rows.js";

export const CLIENT_COUNT = 64;
export const P99_TARGET_US = 50_000;

const PRELOAD_TIMEOUT_MS = 90_000;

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

async function isPreloaded({ member }: Trial): Promise<boolean> {
  return /"preload":\s*"complete"/.test(await member.ok(["sidbridge", "status", "--json"]));
}

async function preload(trial: Trial): Promise<Times> {
  const { member } = trial;
  await member.ok(`rm -f ${STATE_DIRECTORY}/cache.db*`);
  const daemon = await member.serve();
  return during(trial, async () => {
    assert.doesNotMatch(member.log, /preloaded/, "the preload was over before the clients began");
    await daemon.waitForOutput(/preloaded/, PRELOAD_TIMEOUT_MS);
    await daemon.waitUntil("the snapshot is filled", () => isPreloaded(trial), PRELOAD_TIMEOUT_MS);
  });
}

async function enumeration(trial: Trial): Promise<Times> {
  const listings: string[] = [];
  const times = await during(trial, async () => {
    while (listings.length < 3) listings.push(await trial.member.ok(["getent", "passwd"]));
  });
  for (const listing of listings) assert.ok(listsEveryone(trial, listing.split("\n")), "a listing was wrong");
  return times;
}

/** In order: the first starts the daemon, with an empty cache. */
export const LOADS: readonly Load[] = [
  { name: "A preload", measure: preload },
  { name: "Full enumerations", measure: enumeration },
];
