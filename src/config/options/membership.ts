import { hostname } from "node:os";
import { z } from "zod";
import { choice, flag, integer, list, normalised, optionalText, path, seconds, text } from "../option.js";

const NETBIOS_NAME_LENGTH = 15;

export function shortHostName(): string {
  return hostname().replace(/\..*/, "");
}

const upper = (value: string): string => value.toUpperCase();

export const membershipOptions = {
  workgroup: normalised(text("workgroup", "WORKGROUP", "The NetBIOS name of the domain."), (name) =>
    upper(name || "WORKGROUP"),
  ),
  realm: normalised(optionalText("realm", "The Kerberos realm: the domain's DNS name."), (realm) =>
    realm?.toUpperCase(),
  ),
  security: {
    ...choice("security", "auto", ["auto", "ads", "user"], "`ads` on a member. `domain` (NT4) is not supported."),
    schema: z
      .string()
      .toLowerCase()
      .refine((mode) => mode !== "domain", "(an NT4-style member) is not supported: write security = ads, with a realm")
      .pipe(z.enum(["auto", "ads", "user"], "is not supported: write security = ads")),
  },
  netbiosName: normalised(
    text("netbios name", "%h", "The computer account's name, cut to 15 characters. `%h` is the host name."),
    (name) => upper((name || "%h").replaceAll("%h", shortHostName())).slice(0, NETBIOS_NAME_LENGTH),
  ),
  passwordServer: normalised(
    list("password server", "*", "Controllers to use, in order. `*` stands for those that DNS names."),
    (servers): readonly string[] => (servers.length > 0 ? servers.map((server) => server.toLowerCase()) : ["*"]),
  ),
  machinePasswordTimeout: seconds(
    "machine password timeout",
    604_800,
    "How often the machine password changes; 0 is never.",
  ),
  kerberosMethod: choice(
    "kerberos method",
    "secrets only",
    ["secrets only", "system keytab", "secrets and keytab", "dedicated keytab"],
    "Where Samba looks for the machine's keys. sidbridge always keeps a keytab.",
    { default: "secrets only" },
  ),
  dedicatedKeytabFile: normalised(
    optionalText("dedicated keytab file", "The keytab under `kerberos method = dedicated keytab`."),
    (file) => file?.replace(/^(WR)?FILE:/, ""),
  ),
  allowTrustedDomains: flag("allow trusted domains", true, "With `no`, only the joined domain's accounts are served."),
  ignoreDomains: normalised(
    list("winbind:ignore domains", "", "NetBIOS names of trusted domains to leave out."),
    (names): readonly string[] => [...new Set(names.map(upper))].sort(),
  ),
  reconnectDelay: seconds("winbind reconnect delay", 30, "The longest pause between probes of an offline domain."),
  ldapTimeout: seconds("ldap timeout", 15, "Bounds an LDAP operation. A page of a listing gets four times this."),
  ldapConnectionTimeout: seconds("ldap connection timeout", 2, "How long an id back end's server has to connect."),
  ldapPageSize: integer("ldap page size", 1000, "The most entries in a page of an LDAP search.", { min: 1 }),
};

export const sambaPathOptions = {
  sambaStateDirectory: path(
    "state directory",
    "/var/lib/samba",
    "Holds winbindd_idmap.tdb, autorid.tdb, group_mapping.tdb and the privileged socket's folder.",
  ),
  sambaPrivateDirectory: {
    ...path("private dir", "/var/lib/samba/private", "Holds secrets.tdb and idmap2.tdb."),
    synonyms: ["private directory"],
  },
  winbinddSocketDirectory: path("winbindd socket directory", "/run/samba/winbindd", "Holds winbind's public socket."),
};
