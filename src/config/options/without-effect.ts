import { choice, flag, integer, type Option, text } from "../option.js";

const ALWAYS_SEALED = "Connections to controllers are always sealed.";

/** Options of winbind's that are checked and change nothing. Each description says why. */
export const WITHOUT_EFFECT: readonly Option<unknown>[] = [
  choice("client ldap sasl wrapping", "seal", ["seal", "sign", "plain", "starttls", "ldaps"], ALWAYS_SEALED),
  text("client schannel", "yes", ALWAYS_SEALED),
  flag("winbind sealed pipes", true, ALWAYS_SEALED),
  flag("require strong key", true, "NETLOGON always uses AES."),
  flag("reject md5 servers", true, "NETLOGON always uses AES."),
  flag("create krb5 conf", true, "No krb5.conf is needed."),
  choice(
    "kerberos encryption types",
    "all",
    ["all", "strong", "legacy"],
    "AES is preferred; RC4 serves accounts with no AES key.",
  ),
  integer("winbind max clients", 200, "Connections are limited for each user instead."),
  integer("winbind max domain connections", 1, "Requests share a connection without waiting for each other."),
  flag("winbind nested groups", true, "Only smbd reads it. The host's groups always count in group lists."),
  text("winbind nss info", "template", "Use `unix_nss_info` of the `ad` back end."),
  flag("winbind rpc only", false, "Accounts are always read by LDAP."),
  flag("winbind scan trusted domains", false, "Trusts are always discovered."),
  flag("winbind use krb5 enterprise principals", true, "A UPN is always looked up in the directory."),
  flag("winbind trusted domains only", false, "Use the `nss` back end."),
  text("template primary group", "", "The directory names the primary group."),
];
