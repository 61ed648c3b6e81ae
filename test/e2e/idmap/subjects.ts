import { SAM } from "../../lab/controller.js";
import { CORP, PROJECT, usersDn } from "../../lab/index.js";
import { ldifLines } from "../../lab/ldif.js";
import { tableScript } from "../../unit/idmap/rig.js";
import { ACCOUNTS } from "./contract.js";
import { CA_FILE, IDMAP_DN, MEMBER_DN, organizationalUnit, posixEntries } from "./slapd.js";

const POSIX = organizationalUnit("posix");
const SCRIPT = "/opt/shared/idmap-script";
const JSON_FILE = "/opt/shared/ids.json";
const IN_AD = "OU=posix,DC=corp,DC=test";

/** Every back end, in a block that gives the contract's accounts ids once `provideIds` has run. */
export function subjects(slapd) {
  const standAlone = () => ({
    ...{ ldap_server: "stand-alone", ldap_url: slapd().url, ldap_user_dn: MEMBER_DN, ldap_ca_file: CA_FILE },
    ...{ bind_path_user: POSIX.dn, bind_path_group: IDMAP_DN },
  });
  const inAd = () => ({
    ldap_server: "ad",
    bind_path_user: IN_AD,
    bind_path_group: IN_AD,
    user_cn: "yes",
    realm: "CORP.TEST",
  });
  const module = () => ({ module: `${PROJECT}/examples/idmap-json-file.mjs`, file: JSON_FILE });
  return {
    tdb: { backend: "tdb", domain: "*", range: "3000-7999", allocates: true },
    tdb2: { backend: "tdb2", domain: "*", range: "3000-7999", allocates: true },
    ldap: { backend: "ldap", domain: "*", range: "3000-7999", allocates: true, options: () => slapd().newTable() },
    autorid: { backend: "autorid", domain: "*", range: "1000000-1999999", allocates: true },
    hash: { backend: "hash", domain: "*", range: "524288-2147483647" },
    sss: { backend: "sss", domain: "*", range: "200000-2000199999" },
    rid: { backend: "rid", range: "100000-999999", options: () => ({ base_rid: 500 }) },
    ad: { backend: "ad", range: "50000-59999" },
    "ad, sfu": { backend: "ad", range: "60000-60999", options: () => ({ schema_mode: "sfu" }) },
    "ad, sfu20": { backend: "ad", range: "50000-59999", options: () => ({ schema_mode: "sfu20" }) },
    "rfc2307, stand-alone": { backend: "rfc2307", range: "20000-29999", options: standAlone },
    "rfc2307, in AD": { backend: "rfc2307", range: "20000-29999", options: inAd },
    nss: { backend: "nss", range: "30000-39999", givesLocalIds: true },
    script: { backend: "script", range: "40000-49999", options: () => ({ script: SCRIPT }) },
    module: { backend: "module", range: "40000-49999", options: module },
  };
}

/** Extends the schema as Services for UNIX 3 does, and gives the contract's accounts ids in it. */
async function addServicesForUnix(controller) {
  const schema = `CN=Schema,CN=Configuration,${CORP.dn}`;
  const [integer, text] = [
    ["2.5.5.9", 2],
    ["2.5.5.5", 22],
  ];
  const attributes = {
    UidNumber: [310, ...integer],
    GidNumber: [311, ...integer],
    LoginShell: [312, ...text],
    Gecos: [337, ...text],
    HomeDirectory: [344, ...text],
  };
  const definitions = Object.entries(attributes).map(([name, [arc, attributeSyntax, oMSyntax]]) =>
    ldifLines({
      ...{ dn: `CN=msSFU30${name},${schema}`, objectClass: "attributeSchema", lDAPDisplayName: `msSFU30${name}` },
      ...{ attributeID: `1.2.840.113556.1.6.18.1.${arc}`, attributeSyntax, oMSyntax, isSingleValued: "TRUE" },
    }),
  );
  const addition = (dn, name, value) => `dn: ${dn}\nchangetype: modify\nadd: ${name}\n${name}: ${value}\n`;
  const change = (records) =>
    controller.ok(["ldbmodify", "-H", SAM, "--option=dsdb:schema update allowed=yes"], { stdin: records.join("\n") });
  // A running controller would reload the schema in the middle of some later request, and miss its deadline.
  await controller.stop();
  await change(definitions);
  await change([
    addition(`CN=User,${schema}`, "mayContain", "msSFU30UidNumber"),
    addition(`CN=Group,${schema}`, "mayContain", "msSFU30GidNumber"),
  ]);
  await change([
    ...["alice", "bob"].map((name, index) => addition(usersDn(CORP, name), "msSFU30UidNumber", 60_001 + index)),
    ...["engineers", "staff"].map((name, index) => addition(usersDn(CORP, name), "msSFU30GidNumber", 60_001 + index)),
  ]);
  await controller.start();
}

/** Gives the contract's accounts an id in each place that a back end reads. The lab's cast has those of `ad`. */
export async function provideIds(lab, slapd, hosts) {
  const [alice, bob, engineers, staff] = ACCOUNTS.map(({ sid }) => sid);
  const table = { [alice]: "UID:40001", [bob]: "XID:40002", [engineers]: "GID:40001", [staff]: "GID:40003" };
  const rows = Object.entries(table).map(([sid, id]) => [
    sid,
    { type: { U: "uid", G: "gid", X: "both" }[id[0]], id: +id.slice(4) },
  ]);
  const contact = (name, objectClass, number) => ({
    dn: `CN=${name}@CORP.TEST,${IN_AD}`,
    objectClass: ["contact", objectClass],
    ...number,
  });
  const unixAccounts = `printf '%s:x:%s:100::/:/bin/false\n' alice 30001 bob 30002 carol.mixed 30003 >>/etc/passwd
    printf '%s:x:%s:\n' engineers 30001 >>/etc/group; sed -i 's/^staff:x:50:/staff:x:30002:/' /etc/group`;
  await Promise.all([
    hosts[0].write(SCRIPT, tableScript(table), 0o755),
    hosts[0].write(JSON_FILE, JSON.stringify(Object.fromEntries(rows))),
    slapd.add([
      POSIX,
      ...posixEntries(POSIX.dn, { alice: 20001, bob: 20002, jürgen: 20003 }, { engineers: 20001, staff: 20002 }),
    ]),
    lab.dc1.add([
      { dn: IN_AD, objectClass: "organizationalUnit" },
      contact("alice", "posixAccount", { uidNumber: 21001 }),
      contact("bob", "posixAccount", { uidNumber: 21002 }),
      contact("engineers", "posixGroup", { gidNumber: 21001 }),
      contact("staff", "posixGroup", { gidNumber: 21002 }),
    ]),
    ...hosts.map((host) => host.ok(unixAccounts)),
  ]);
  await addServicesForUnix(lab.dc1);
}
