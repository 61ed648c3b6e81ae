// Allocates for one SID after another, and prints each id the moment it is given out. Plain JavaScript over the
// build, because it is started a hundred times.
import { writeSync } from "node:fs";
import { parseSettings } from "../../../dist/config/settings.js";
import { openLocalAccounts } from "../../../dist/host/local-accounts.js";
import { openIdMapper } from "../../../dist/idmap/open-mapper.js";
import { IdStore } from "../../../dist/idmap/store/id-store.js";

const [stateDirectory, config, domain, firstRid] = process.argv.slice(2);
const log = { child: () => log, info() {}, warn: console.error, error: console.error };
const store = new IdStore({ log, stateDirectory });
const parts = { settings: parseSettings(config), localAccounts: openLocalAccounts(), directory: { domains: () => [] } };
const mapper = await openIdMapper({ ...parts, store, log });

for (let rid = Number(firstRid); ; rid++) {
  const sid = `${domain}-${rid}`;
  const [answer] = await mapper.sidsToIds([{ sid, kind: "user" }], { allocate: true });
  if (answer.kind === "found") writeSync(1, `${sid} ${answer.value.id}\n`);
  else if (answer.cause?.code !== "idmap-busy") throw answer.cause ?? new Error(answer.reason);
}
