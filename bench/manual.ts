import { readFileSync, writeFileSync } from "node:fs";
import { cpus, release, totalmem } from "node:os";
import { join } from "node:path";
import { CHECKOUT } from "../test/lab/index.js";
import { rounded } from "./report.js";

const PAGE = join(CHECKOUT, "docs/performance.md");
const CHART = join(CHECKOUT, "docs/performance.svg");
const FIGURES = /(?<=<!-- npm run bench writes from here -->\n)[\s\S]*(?=<!-- to here -->)/;

export function machine(): string {
  const system = /^PRETTY_NAME="?([^"\n]*)/m.exec(readFileSync("/etc/os-release", "utf8"))?.[1];
  const hardware = `${cpus().length} cores (${cpus()[0]?.model.trim()}), ${rounded(totalmem() / 2 ** 30, 2)} GiB`;
  return `${hardware}; ${system}, Linux ${/^[\d.]+/.exec(release())?.[0]}, Node ${process.versions.node}`;
}

/** Puts the figures into the manual's page, and the chart beside it. */
export function updateManual(figures: string, chart: string): void {
  const page = readFileSync(PAGE, "utf8");
  if (!FIGURES.test(page)) throw new Error(`${PAGE} has lost the two comments that the figures go between`);
  writeFileSync(
    PAGE,
    page.replace(FIGURES, () => `\n${figures}\n\n![The ratios as a chart](performance.svg)\n\n`),
  );
  writeFileSync(CHART, chart);
}
