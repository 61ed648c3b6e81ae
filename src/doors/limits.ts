/** What callers other than root may use, over all doors together. */
export interface Limits {
  readonly connectionsPerUser: number;
  readonly connections: number;
  /** How long any caller, root too, may take to send a whole request or to read an answer. */
  readonly stallMs: number;
  readonly runningPerUser: number;
  readonly running: number;
  readonly waitingPerUser: number;
  readonly waiting: number;
  readonly logLinesPerUserPerMinute: number;
  readonly logLinesPerMinute: number;
}

export const LIMITS: Limits = {
  connectionsPerUser: 256,
  connections: 2048,
  stallMs: 60_000,
  runningPerUser: 16,
  running: 64,
  waitingPerUser: 512,
  waiting: 4096,
  logLinesPerUserPerMinute: 10,
  logLinesPerMinute: 60,
};
