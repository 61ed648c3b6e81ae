/** What callers other than root may use, over all doors together. */
export interface Limits {
  readonly connectionsPerUser: number;
  readonly connections: number;
  /** Fewer, because gRPC answers some frames by itself, outside any turn. */
  readonly grpcConnectionsPerUser: number;
  /** How long any caller, root too, may take to send a whole request or to read an answer. */
  readonly stallMs: number;
  readonly runningPerUser: number;
  readonly running: number;
  readonly waitingPerUser: number;
  readonly waiting: number;
  /** gRPC calls that have begun and are not yet read to their end. Past the first limit they wait in the client. */
  readonly callsPerConnection: number;
  readonly callsPerUser: number;
  readonly calls: number;
  readonly logLinesPerUserPerMinute: number;
  readonly logLinesPerMinute: number;
}

export const LIMITS: Limits = {
  connectionsPerUser: 256,
  connections: 2048,
  grpcConnectionsPerUser: 64,
  stallMs: 60_000,
  runningPerUser: 16,
  running: 64,
  waitingPerUser: 512,
  waiting: 4096,
  callsPerConnection: 16,
  callsPerUser: 256,
  calls: 1024,
  logLinesPerUserPerMinute: 10,
  logLinesPerMinute: 60,
};
