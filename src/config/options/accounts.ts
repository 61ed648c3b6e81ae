import { choice, flag, integer, optionalText, parsedBy, seconds, text, unquote } from "../option.js";

function parseSeparator(value: string): string | undefined {
  // A lone backslash at the end of a line joins the next line; before a blank one, nothing is left of it.
  const separator = unquote(value) || "\\";
  return /^[!-~]$/.test(separator) && !/[:,a-z\d]/i.test(separator) ? separator : undefined;
}

export const nameOptions = {
  separator: {
    ...text("winbind separator", "\\", "Stands between domain and name."),
    takes: "character",
    schema: parsedBy(
      parseSeparator,
      "is not one punctuation mark other than a colon or comma. A backslash at the end of a line joins the next line: " +
        "it is the default, so remove the line to have it",
    ),
  },
  useDefaultDomain: flag("winbind use default domain", false, "The joined domain's names lose their prefix."),
  normalizeNames: flag("winbind normalize names", false, "Blanks in names become underscores."),
  templateHomedir: text(
    "template homedir",
    "/home/%D/%U",
    "A user's home. `%D` is the domain, `%U` the user, `%G` the primary group.",
  ),
  templateShell: text("template shell", "/bin/false", "A user's shell, with the same substitutions."),
  enumUsers: flag("winbind enum users", false, "`getent passwd` lists the domain's users."),
  enumGroups: flag("winbind enum groups", false, "`getent group` lists the domain's groups."),
  expandGroups: integer(
    "winbind expand groups",
    0,
    "Levels of members that a group's entry lists: 0 none, 1 the direct ones, more for nested groups.",
  ),
  cacheTime: seconds("winbind cache time", 300, "How long an answer serves when no controller confirms it."),
};

export const loginOptions = {
  offlineLogon: flag("winbind offline logon", false, "Allows logins with no controller, given PAM's `cached_login`."),
  refreshTickets: flag("winbind refresh tickets", false, "Renews the tickets that logins obtained."),
};

export const clientOptions = {
  requestTimeout: seconds("winbind request timeout", 60, "Closes a stalled or idle client of the winbind socket."),
};

export const idOptions = {
  minDomainUid: integer("min domain uid", 1000, "No domain user gets a lower uid."),
  idmapCacheTime: seconds("idmap cache time", 604_800, "How long a mapping read from elsewhere serves unchecked."),
  idmapNegativeCacheTime: seconds("idmap negative cache time", 120, "How long an unmapped SID or id is remembered."),
  ldapSuffix: optionalText("ldap suffix", "With `ldap idmap suffix`, the default of `ldap_base_dn`."),
  ldapIdmapSuffix: optionalText("ldap idmap suffix", "Goes before `ldap suffix`."),
  ldapAdminDn: optionalText("ldap admin dn", "The default of `ldap_user_dn`."),
  ldapSsl: choice("ldap ssl", "start tls", ["start tls", "off"], "Whether an `ldap://` idmap server must offer TLS.", {
    start_tls: "start tls",
    no: "off",
  }),
};
