import type { Logger } from "pino";

export type Log = Logger;

/** Writes one line for a login decision or a mapping change, whatever the log level is. */
export function audit(log: Log, event: string, fields: Record<string, unknown>, message: string): void {
  log.child({ audit: event }, { level: "info" }).info(fields, message);
}
