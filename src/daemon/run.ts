import { NSS_OFF } from "../snapshot/nss-switch.js";
import { withDeadline } from "../util/deadline.js";
import { startDaemon } from "./daemon.js";
import { notifyReady } from "./notify.js";

const STOP_MS = 5000;

/** Runs the daemon as a process: until a signal stops it, reloading on SIGHUP. Resolves to the exit status. */
export async function runDaemon(configFile: string | undefined): Promise<number> {
  // A lookup of our own, or of a child's, would wait for this very process.
  Object.assign(process.env, NSS_OFF);
  process.umask(0o077);

  const started = Promise.resolve().then(() => startDaemon(configFile));
  let reloads: Promise<unknown> = started;
  const ended = new Promise<string>((resolve, reject) => {
    process.on("SIGTERM", resolve).on("SIGINT", resolve);
    process.on("SIGHUP", () => {
      reloads = reloads.then(async () => (await started).reload()).catch(reject);
    });
    // Without a handler, this signal makes Node open a debugger that any local user can reach.
    process.on("SIGUSR1", () => undefined);
  });

  const daemon = await started;
  // One request's stray failure must not take every login with it.
  process.on("unhandledRejection", (err) => daemon.log.error({ err }, "a failure went unhandled"));
  notifyReady(daemon.log);

  daemon.log.info({ signal: await ended }, "stopping");
  await withDeadline(reloads.then(daemon.stop), STOP_MS, "stopping");
  return 0;
}
