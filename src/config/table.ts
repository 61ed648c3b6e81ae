import type { ValuesOf } from "./option.js";
import { clientOptions, idOptions, loginOptions, nameOptions } from "./options/accounts.js";
import { daemonOptions } from "./options/daemon.js";
import { loginRuleOptions } from "./options/login-rules.js";
import { membershipOptions, sambaPathOptions } from "./options/membership.js";
import { metricsOptions } from "./options/metrics.js";
import { pollingOptions } from "./options/polling.js";
import { winbindSocketOptions } from "./options/winbind-socket.js";

/** Every option outside the `idmap config` blocks, under the headings of the reference page. */
export const TOPICS = {
  "Domain and controllers": { ...membershipOptions, ...pollingOptions },
  "Users and groups": nameOptions,
  Logins: { ...loginOptions, ...loginRuleOptions },
  Ids: idOptions,
  Samba: { ...sambaPathOptions, ...clientOptions, ...winbindSocketOptions },
  "The daemon": { ...daemonOptions, ...metricsOptions },
};

export const OPTIONS = {
  ...TOPICS["Domain and controllers"],
  ...TOPICS["Users and groups"],
  ...TOPICS.Logins,
  ...TOPICS.Ids,
  ...TOPICS.Samba,
  ...TOPICS["The daemon"],
};

export type OptionValues = ValuesOf<typeof OPTIONS>;
