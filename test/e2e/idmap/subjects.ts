import { PROJECT } from "../../lab/index.js";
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
    "rfc2307, stand-alone": { backend: "rfc2307", range: "20000-29999", options: standAlone },
    "rfc2307, in AD": { backend: "rfc2307", range: "20000-29999", options: inAd },
    nss: { backend: "nss", range: "30000-39999", givesLocalIds: true },
    script: { backend: "script", range: "40000-49999", options: () => ({ script: SCRIPT }) },
    module: { backend: "module", range: "40000-49999", options: module },
  };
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
}
