import type { ContenderName } from "./contenders.js";
import { CLIENT_COUNT, P99_TARGET_US } from "./load.js";
import type { Times } from "./probes.js";
import type { Row } from "./rows.js";

const PEERS = ["winbind", "SSSD"] as const;

export interface RowResult {
  readonly row: Omit<Row, "measure">;
  /** An error stands for a wrong answer, or a call that did not end. */
  readonly figures: Partial<Record<ContenderName, number | Error>>;
}

export interface LoadResult {
  readonly name: string;
  readonly times: Times | Error;
}

/** sidbridge's figure over the better peer's. Undefined unless each of them has one. */
export function ratioOf({ row, figures }: RowResult): number | undefined {
  const peers = PEERS.filter((peer) => peer !== row.without && peer !== row.notAgainst).map((peer) => figures[peer]);
  if (typeof figures.sidbridge !== "number" || !peers.every((figure) => typeof figure === "number")) return undefined;
  return figures.sidbridge / Math.min(...peers);
}

export function rowHolds(result: RowResult): boolean {
  return (ratioOf(result) ?? Number.POSITIVE_INFINITY) <= result.row.target;
}

export function loadHolds({ times }: LoadResult): boolean {
  return !(times instanceof Error) && times.p99 < P99_TARGET_US;
}

export function rounded(value: number, digits = 3): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: digits });
}

export function figureText(figure: number | Error | undefined, unit?: Row["unit"]): string {
  if (figure === undefined) return "-";
  if (figure instanceof Error) return "failed";
  if (unit === "bytes") return `${rounded(figure / 2 ** 20)} MiB`;
  if (figure >= 999_500) return `${rounded(figure / 1e6)} s`;
  return figure >= 999.5 ? `${rounded(figure / 1e3)} ms` : `${rounded(figure)} µs`;
}

/** Markdown that also reads well on a terminal. */
export function table(rows: readonly (readonly string[])[]): string {
  const [header = []] = rows;
  const widths = header.map((_, column) => Math.max(...rows.map((cells) => cells[column]?.length ?? 0)));
  const line = (cells: readonly string[]): string =>
    `| ${widths.map((width, column) => (cells[column] ?? "")[column ? "padStart" : "padEnd"](width)).join(" | ")} |`;
  const rule = widths.map((width, column) => (column ? ":".padStart(width, "-") : "-".repeat(width)));
  return [header, rule, ...rows.slice(1)].map(line).join("\n");
}

export function ratioTable(results: readonly RowResult[]): string {
  return table([
    ["Work", ...PEERS, "sidbridge", "Ratio", "Target", "Holds"],
    ...results.map((result) => {
      const { row, figures } = result;
      const ratio = ratioOf(result);
      return [
        row.notAgainst ? `${row.name}, against ${PEERS.find((peer) => peer !== row.notAgainst)}` : row.name,
        ...[...PEERS, "sidbridge" as const].map((name) => figureText(figures[name], row.unit)),
        ratio === undefined ? "-" : `${rounded(ratio, 2)}×`,
        `${row.target}×`,
        ratio === undefined ? "-" : rowHolds(result) ? "yes" : "no",
      ];
    }),
  ]);
}

export function loadTable(results: readonly LoadResult[]): string {
  return table([
    [`${CLIENT_COUNT} clients during`, "Answers", "Median", "99th percentile", "Longest", "Target (99th)", "Holds"],
    ...results.map((result) => {
      const { name, times } = result;
      const figures =
        times instanceof Error
          ? ["failed", "-", "-", "-"]
          : [rounded(times.calls), ...[times.median, times.p99, times.max].map((time) => figureText(time))];
      return [name, ...figures, figureText(P99_TARGET_US), loadHolds(result) ? "yes" : "no"];
    }),
  ]);
}
