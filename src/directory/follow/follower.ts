import type { Follower } from "../directory.js";

export function follow(_options: Record<string, unknown>): Follower {
  return { method: () => "expiry", stop: () => undefined };
}
