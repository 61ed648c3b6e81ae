import { integer, list, seconds, text } from "../option.js";

const DAY = 86_400;

export const loginRuleOptions = {
  allowGroups: list(
    "sidbridge:allow groups",
    "",
    "When set, only members of these groups may log in, by any service. Names or SIDs; put a name with spaces in double quotes.",
  ),
  denyGroups: list("sidbridge:deny groups", "", "Members of these groups may not log in, whatever else allows them."),
  offlineMaxAge: seconds(
    "sidbridge:offline max age",
    30 * DAY,
    "How long after a controller last vouched for a user they may log in without one. 0 is no limit.",
  ),
  offlineMaxFailures: integer(
    "sidbridge:offline max failures",
    5,
    "Wrong passwords in a row, with no controller, after which a user's offline logins are locked.",
    { min: 1 },
  ),
  offlineLockTime: seconds("sidbridge:offline lock time", 300, "How long that lock lasts.", { min: 1 }),
  passwordCheckers: list(
    "sidbridge:password checkers",
    "",
    "Local users, such as a proxy's or a web server's, who may check the passwords and accounts of others.",
  ),
  sshKeyAttribute: text(
    "sidbridge:ssh key attribute",
    "sshPublicKey",
    "The attribute that `sidbridge ssh-keys` reads.",
  ),
  ticketRenewalInterval: seconds(
    "sidbridge:ticket renewal interval",
    1800,
    "How often users' tickets are renewed under `winbind refresh tickets`.",
    { min: 1, max: 7 * DAY },
  ),
};
