import { type Lab, script } from "../test/lab/index.js";
import { figureText, rounded, table } from "./report.js";
import type { ScaleFigures } from "./scale-member.js";

const SIZES = [10_000, 100_000];

const ROWS = [
  ["Warm `getpwnam`", "hitUs"],
  ["Preload, into cache and snapshot", "loadUs"],
  ["Event loop's delay meanwhile, 99th percentile", "stallUs"],
  ["Memory that the accounts add", "heapBytes"],
  ["Snapshot", "snapshotBytes"],
  ["One member removed from a nested group", "changeUs"],
] as const;

/** How costs grow with the domain, as a table. The probes must have been built. */
export async function measureScale(lab: Lab): Promise<string> {
  const host = await lab.host("scale");
  const runs: ScaleFigures[] = [];
  for (const users of SIZES) {
    const [node = "node", ...rest] = script("bench/scale-member.ts", String(users));
    runs.push(JSON.parse(await host.ok([node, "--expose-gc", ...rest], { timeoutMs: 600_000 })) as ScaleFigures);
  }
  return table([
    ["Generated directory", ...SIZES.map((users) => `${rounded(users)} users`), "Growth"],
    ...ROWS.map(([name, key]) => {
      const [small = 0, large = 0] = runs.map((run) => run[key]);
      const unit = key.endsWith("Bytes") ? "bytes" : undefined;
      return [name, figureText(small, unit), figureText(large, unit), `${rounded(large / small, 2)}×`];
    }),
  ]);
}
