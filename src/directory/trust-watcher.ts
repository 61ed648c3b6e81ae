import type { Log } from "../log/log.js";
import { DomainOffline } from "./errors.js";
import type { KnownDomains } from "./known-domains.js";
import type { DomainControllers } from "./locator/domain-controllers.js";
import { discoverTrusts } from "./queries/trusts.js";
import type { Sessions } from "./sessions.js";

/** Under the time for which an idle connection is kept, so the one for lookups stays open and bound. */
const REVIEW_MS = 5 * 60_000;

export interface TrustWatcherParts {
  readonly known: KnownDomains;
  readonly controllers: DomainControllers;
  readonly sessions: Sessions;
  readonly log: Log;
}

/** Reads the trusts now, at intervals, and whenever the joined domain comes back. Returns the function that stops it. */
export function watchTrusts({ known, controllers, sessions, log }: TrustWatcherParts): () => void {
  let stopped = false;
  const review = async (): Promise<void> => {
    try {
      const { forest } = await controllers.run(known.joined, async (controller) => controller, { service: "ping" });
      const topology = await discoverTrusts(
        sessions.search.bind(sessions),
        { ...known.joined, forest },
        known.topology,
      );
      if (stopped || !known.update(topology)) return;
      log.info({ domains: topology.trusted.map(({ name }) => name) }, "the trusted domains have changed");
      controllers.domainsChanged();
    } catch (err) {
      log[stopped || err instanceof DomainOffline ? "debug" : "warn"]({ err }, "the trusts could not be read");
    }
  };
  const timer = setInterval(review, REVIEW_MS * (1 - Math.random() / 5)).unref();
  const unsubscribe = controllers.subscribe((event) => {
    if (event.kind === "online" && event.domain.trust === undefined) void review();
  });
  void review();
  return () => {
    stopped = true;
    clearInterval(timer);
    unsubscribe();
  };
}
