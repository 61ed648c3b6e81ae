import type { BackendDeclaration } from "../backend-declaration.js";
import { choice, flag, integer, optionalText } from "../option.js";

export const ownIdmapOptions = {};

const ldapUrl = optionalText("ldap_url", "The server's URL; several, parted by blanks, fail over.");
const ldapUserDn = optionalText("ldap_user_dn", "Whom to bind as; `idmap secret` stores the password.");
const tdb = { description: "Allocates ids in order of first use, and stores them on this host.", options: {} };

export const BACKENDS = {
  tdb,
  tdb2: {
    description: "Another spelling of `tdb`.",
    options: { script: optionalText("script", "A program that supplies missing mappings, which are then stored.") },
  },
  rid: {
    description: "The RID plus the start of the range.",
    options: { baseRid: integer("base_rid", 0, "The RID that gets the first id.") },
  },
  sss: { description: "SSSD's formula.", options: {} },
  autorid: {
    description: "Gives each domain a part of the range on first use.",
    defaultOnly: true,
    options: {
      rangeSize: integer("rangesize", 100_000, "Ids in each part.", { min: 2000 }),
      ignoreBuiltin: flag("ignore builtin", false, "Leaves BUILTIN's SIDs unmapped."),
    },
  },
  hash: { description: "A hash of the domain's SID, and the RID.", defaultOnly: true, options: {} },
  ad: {
    description: "Reads ids from the accounts in Active Directory.",
    options: {
      schemaMode: choice("schema_mode", "rfc2307", ["rfc2307", "sfu", "sfu20"], "Which attributes hold them."),
      unixNssInfo: flag("unix_nss_info", false, "Takes home, shell and full name from the account too."),
      unixPrimaryGroup: flag("unix_primary_group", false, "Takes the primary group from the user's gid attribute."),
    },
  },
  ldap: {
    description: "Allocates ids in an LDAP directory that members share.",
    required: ["ldap_url"],
    options: { ldapUrl, ldapBaseDn: optionalText("ldap_base_dn", "Where the mappings are."), ldapUserDn },
  },
  rfc2307: {
    description: "Reads ids from `posixAccount` and `posixGroup` entries, by name.",
    required: ["ldap_server", "bind_path_user", "bind_path_group"],
    options: {
      ldapServer: choice("ldap_server", "ad", ["ad", "stand-alone"], "Where the entries are."),
      bindPathUser: optionalText("bind_path_user", "The base of the users."),
      bindPathGroup: optionalText("bind_path_group", "The base of the groups."),
      ldapUrl,
      ldapUserDn,
      ldapDomain: optionalText("ldap_domain", "The domain that holds the entries, when it is another one."),
      userCn: flag("user_cn", false, "Finds users by `cn` rather than `uid`."),
      realm: optionalText("realm", "Names in the entries end in `@` and this realm."),
    },
  },
  nss: {
    description: "The id of the Unix account of the same name.",
    options: { useUpn: flag("use_upn", false, "Looks for `name@realm`.") },
  },
  script: {
    description: "Asks a program.",
    required: ["script"],
    options: { script: optionalText("script", "The program.") },
  },
  module: {
    description: "Loads a back end from a JavaScript module, which gets every option of the block.",
    required: ["module"],
    open: true,
    options: { module: optionalText("module", "The module's absolute path.") },
  },
} satisfies Record<string, BackendDeclaration>;
