import { join } from "node:path";
import { STATE_DIRECTORY } from "../config/paths.js";
import { rangeWarnings } from "../config/range-warnings.js";
import type { Settings } from "../config/settings.js";
import type { Services } from "../doors/services.js";
import type { LocalAccounts } from "../host/local-accounts.js";
import { openHostGroups } from "../host/open-host-groups.js";
import { openIdMapper } from "../idmap/open-mapper.js";
import type { IdStore } from "../idmap/store/id-store.js";
import { ntHash } from "../kerberos/keys.js";
import type { Log } from "../log/log.js";
import { openLogin } from "../login/open-login.js";
import { openDomainClient } from "../membership/domain-client.js";
import { createNtlm } from "../netlogon/pass-through.js";
import { type OpenResolver, openResolver } from "../resolver/open-resolver.js";
import { takeOverFromWinbind } from "../samba/takeover.js";
import type { Snapshot } from "../snapshot/snapshot.js";

/** What outlives a reload. */
export interface Foundation {
  readonly localAccounts: LocalAccounts;
  readonly log: Log;
  readonly store: IdStore;
}

export interface RunningServices extends Services {
  readonly resolver: OpenResolver;
  /** Lets go of cache and snapshot. Requests that are under way can still finish. */
  retire(): void;
  close(): Promise<void>;
}

export interface PreparedServices {
  start(snapshot: Snapshot): RunningServices;
}

/** Does everything that a configuration can make fail, and disturbs no services that are running. */
export async function prepareServices(config: Settings, foundation: Foundation): Promise<PreparedServices> {
  const { localAccounts, log, store } = foundation;
  for (const warning of [...config.warnings, ...rangeWarnings(config, localAccounts)]) log.warn(warning);
  takeOverFromWinbind({ config, store, log });
  const client = openDomainClient({ config, log });
  const { controllers, directory, ldap, membership } = client;
  const idmap = await openIdMapper({ config, store, localAccounts, directory, ldap, log }).catch(async (error) => {
    await client.close();
    throw error;
  });

  function start(snapshot: Snapshot): RunningServices {
    const hostGroups = openHostGroups({ config, store, log });
    const cacheFile = join(STATE_DIRECTORY, "cache.db");
    const shared = { settings: config, log, directory, controllers, membership };
    const resolver = openResolver({ ...shared, cacheFile, hostGroups, local: localAccounts, mapper: idmap, snapshot });
    const login = openLogin({ ...shared, resolver, ldap, localAccounts });
    const ntlm = createNtlm({ ...shared, ntHash });
    const unsubscribe = controllers.subscribe((event) => {
      if (event.kind === "domains") resolver.republish();
    });
    client.start();
    resolver.start();

    function retire(): void {
      unsubscribe();
      resolver.close();
    }
    async function close(): Promise<void> {
      retire();
      await login.close();
      await Promise.all([ntlm.close(), idmap.close(), client.close()]);
    }
    return { ...shared, config, hostGroups, idmap, localAccounts, login, ntlm, resolver, retire, close };
  }
  return { start };
}
