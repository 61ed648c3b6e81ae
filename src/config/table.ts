import type { ValuesOf } from "./option.js";
import { clientOptions, idOptions, loginOptions, nameOptions } from "./options/accounts.js";
import { membershipOptions, sambaPathOptions } from "./options/membership.js";
import { apiOptions } from "./options/own-api.js";
import { directoryOptions } from "./options/own-directory.js";
import { ownIdmapOptions } from "./options/own-idmap.js";
import { installOptions } from "./options/own-lab.js";
import { daemonOptions } from "./options/own-lead.js";
import { ownLoginOptions } from "./options/own-login.js";
import { shimOptions } from "./options/own-shims.js";
import { winbindSocketOptions } from "./options/own-winbind.js";

/** Every option outside the `idmap config` blocks, under the headings of the reference page. */
export const TOPICS = {
  "Domain and controllers": { ...membershipOptions, ...directoryOptions },
  "Users and groups": { ...nameOptions, ...shimOptions },
  Logins: { ...loginOptions, ...ownLoginOptions },
  Ids: { ...idOptions, ...ownIdmapOptions },
  Samba: { ...sambaPathOptions, ...clientOptions, ...winbindSocketOptions },
  "The daemon": { ...daemonOptions, ...apiOptions, ...installOptions },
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
