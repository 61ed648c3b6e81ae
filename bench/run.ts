import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { toError } from "../src/identity/errors.js";
import { Lab } from "../test/lab/index.js";
import { chart } from "./chart.js";
import { CONTENDERS, type Contender } from "./contenders.js";
import { LOADS } from "./load.js";
import { machine, updateManual } from "./manual.js";
import { Population } from "./population.js";
import { buildProbes } from "./probes.js";
import type { RowResult } from "./report.js";
import { figureText, type LoadResult, loadHolds, loadTable, ratioTable, rounded, rowHolds } from "./report.js";
import { ROWS, type Trial } from "./rows.js";
import { measureScale } from "./scale.js";

const FULL = { users: 10_000, settle: 30 };

const USAGE = `npm run bench [-- FLAG...]
  --users N       users in the domain, from 200 to 99999 (${FULL.users}); there are a tenth as many groups
  --settle S      seconds from a daemon's start to its first lookups (${FULL.settle})
  --only NAME     measure winbind, SSSD or sidbridge alone; may be repeated
  --scale         measure only how costs grow up to 100,000 users
Only a run with none of these updates docs/performance.md.`;

interface Plan {
  readonly users: number;
  readonly settle: number;
  readonly contenders: readonly Contender[];
  readonly onlyScale: boolean;
}

function readPlan(): Plan {
  const { values } = parseArgs({
    options: {
      users: { type: "string" },
      settle: { type: "string" },
      only: { type: "string", multiple: true },
      scale: { type: "boolean" },
    },
  });
  const [users, settle] = [Number(values.users ?? FULL.users), Number(values.settle ?? FULL.settle)];
  const only = new Set(values.only?.map((name) => name.toLowerCase()));
  const contenders = CONTENDERS.filter(({ name }) => only.size === 0 || only.has(name.toLowerCase()));
  if (!Number.isInteger(users) || users < 200 || users > 99_999) throw new Error("--users is out of range");
  if (!(settle >= 0)) throw new Error("--settle takes a number of seconds");
  if (contenders.length < only.size) throw new Error("--only names an unknown product");
  return { users, settle, contenders, onlyScale: values.scale ?? false };
}

function progress(line: string): void {
  process.stderr.write(`bench: ${line}\n`);
}

/** One wrong answer spoils its own figure, and not the rest of a long run. */
function orFailure<T>(what: string, work: Promise<T>): Promise<T | Error> {
  return work.catch((cause: unknown) => {
    progress(`${what} FAILED: ${toError(cause).message}`);
    return toError(cause);
  });
}

/** Only this product's daemon runs meanwhile, and each meets a controller that has just started. */
async function measureRows(trial: Trial, results: readonly RowResult[], settleSeconds: number): Promise<void> {
  const { contender, member, lab } = trial;
  progress(`${contender.name}: starting, with ${settleSeconds} s to settle`);
  await Promise.all([member.serve(), sleep(settleSeconds * 1000)]);
  for (const [index, row] of ROWS.entries()) {
    const figures = results[index]?.figures;
    if (!figures || row.without === contender.name) continue;
    figures[contender.name] = await orFailure(`${contender.name}: ${row.name}`, row.measure(trial));
    progress(`${contender.name}: ${row.name}: ${figureText(figures[contender.name], row.unit)}`);
  }
  await member.stop();
  await lab.dc1.stop();
  await lab.dc1.start();
}

async function measureLoads(trial: Trial): Promise<LoadResult[]> {
  const results: LoadResult[] = [];
  for (const { name, measure } of LOADS) {
    progress(`sidbridge: many clients during ${name.toLowerCase()}`);
    results.push({ name, times: await orFailure(name, measure(trial)) });
  }
  await trial.member.stop();
  return results;
}

async function printScale(lab: Lab): Promise<string | undefined> {
  progress("sidbridge: growth, over a generated directory");
  const scale = await orFailure("Growth", measureScale(lab));
  if (scale instanceof Error) return undefined;
  process.stdout.write(`\n${scale}\n`);
  return scale;
}

async function run(lab: Lab, plan: Plan): Promise<boolean> {
  await buildProbes(await lab.host("builder"));
  if (plan.onlyScale) return (await printScale(lab)) !== undefined;
  const population = await Population.read(lab.dc1, plan.users);
  const rows: RowResult[] = ROWS.map((row) => ({ row, figures: {} }));
  const loads: LoadResult[] = [];
  const versions: string[] = [];
  for (const contender of plan.contenders) {
    const trial = { lab, population, contender, member: await contender.prepare(lab) };
    versions.push(`${contender.name} ${/\d+(\.\d+)+/.exec(await trial.member.ok(contender.versionCommand))?.[0]}`);
    await measureRows(trial, rows, plan.settle);
    if (contender.name === "sidbridge") loads.push(...(await measureLoads(trial)));
  }

  const domain = `${rounded(plan.users, 6)} users and ${rounded(population.groupCount, 6)} groups`;
  const setting = `One run with ${domain}: ${versions.join(", ")}.\nMachine: ${machine()}.`;
  const tables = [setting, ratioTable(rows), ...(loads.length > 0 ? [loadTable(loads)] : [])].join("\n\n");
  process.stdout.write(`\n${tables}\n`);
  const isComparison = plan.contenders.length === CONTENDERS.length;
  let allRight = rows.every((row) => Object.values(row.figures).every((figure) => !(figure instanceof Error)));
  if (isComparison && plan.users === FULL.users && plan.settle === FULL.settle) {
    const scale = await printScale(lab);
    allRight &&= scale !== undefined;
    const figures = scale === undefined ? tables : `${tables}\n\n${scale}`;
    updateManual(figures, chart(rows, plan.users));
    progress("wrote docs/performance.md and docs/performance.svg");
  }
  return allRight && loads.every(loadHolds) && (!isComparison || rows.every(rowHolds));
}

let plan: Plan;
try {
  plan = readPlan();
} catch (error) {
  progress(`${toError(error).message}\n${USAGE}`);
  process.exit(2);
}
progress(plan.onlyScale ? "starting the lab" : `starting a controller with ${plan.users} users`);
const lab = await Lab.start(plan.onlyScale ? { domain: false } : { crowd: plan.users });
try {
  process.exitCode = (await run(lab, plan)) ? 0 : 1;
} finally {
  await lab.stop();
}
