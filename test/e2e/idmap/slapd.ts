import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { CHECKOUT, type Host } from "../../lab/index.js";
import { ldifLines } from "../../lab/ldif.js";

export const SUFFIX = "dc=example,dc=com";
export const IDMAP_DN = `ou=idmap,${SUFFIX}`;
export const MEMBER_DN = `cn=member,${SUFFIX}`;
export const SECRET = "Shared-Secret-1";
/** Every host of the lab can read it. */
export const CA_FILE = "/opt/shared/ca.pem";

const FOLDER = "/etc/ldap/shared-ids";
const EXAMPLES = join(CHECKOUT, "examples/shared-ids");
const NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";

export const organizationalUnit = (ou, parent = IDMAP_DN) => ({
  dn: `ou=${ou},${parent}`,
  objectClass: "organizationalUnit",
  ou,
});

/** Debian's slapd, set up from the files that the manual hands out. */
export class Slapd {
  readonly host: Host;
  readonly #role;
  #process;
  #tables = 0;

  private constructor(host, role) {
    this.host = host;
    this.#role = role;
  }

  /** `role` is "writer", on the host ids1, or "replica". */
  static async create(host, role) {
    for (const file of readdirSync(EXAMPLES)) {
      await host.write(`${FOLDER}/${file}`, readFileSync(join(EXAMPLES, file), "utf8").replace("CHANGE-ME", SECRET));
    }
    await host.ok(`set -e; cd ${FOLDER}; mkdir -p /var/lib/shared-ids
      [ -e ${CA_FILE} ] || openssl req -x509 ${NEW_KEY} -subj /CN=authority -keyout /opt/shared/ca.key -out ${CA_FILE}
      cp ${CA_FILE} ca.pem
      openssl req -x509 ${NEW_KEY} -subj /CN=${host.fqdn} -addext subjectAltName=DNS:${host.fqdn} \
        -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey /opt/shared/ca.key -keyout server.key -out server.pem
      [ ${role} != writer ] || slapadd -f writer.conf -l base.ldif`);
    const slapd = new Slapd(host, role);
    await slapd.start();
    return slapd;
  }

  get url() {
    return `ldap://${this.host.fqdn}`;
  }

  async start() {
    const { address } = this.host;
    const urls = `ldap://${address} ldaps://${address} ldapi://%2Fopt%2Fshared%2F${this.host.name}`;
    this.#process = this.host.spawn(["slapd", "-d", "0", "-f", `${FOLDER}/${this.#role}.conf`, "-h", urls]);
    await this.#process.waitUntil("slapd answers", () => this.host.succeeds(this.#tool("ldapwhoami")));
  }

  async stop() {
    await this.#process.stop("SIGKILL");
  }

  /** Lets a host find this server by name. */
  async introduceTo(host) {
    await host.ok(`echo '${this.host.address} ${this.host.fqdn}' >>/etc/hosts`);
  }

  /** An empty table of its own, as the options of an ldap block. */
  async newTable() {
    const unit = organizationalUnit(`table${this.#tables++}`);
    await this.add([unit]);
    return { ldap_url: this.url, ldap_base_dn: unit.dn, ldap_user_dn: MEMBER_DN, ldap_ca_file: CA_FILE };
  }

  async add(entries) {
    await this.host.ok(this.#tool("ldapadd"), { stdin: entries.map(ldifLines).join("\n") });
  }

  async replace(dn, attribute, value) {
    const stdin = `dn: ${dn}\nchangetype: modify\nreplace: ${attribute}\n${attribute}: ${value}\n`;
    await this.host.ok(this.#tool("ldapmodify"), { stdin });
  }

  /** The values of an attribute in the entries that match. */
  async values(base, filter, attribute) {
    const found = await this.host.ok([...this.#tool("ldapsearch"), "-LLL", "-b", base, filter, attribute]);
    return [...found.matchAll(new RegExp(`^${attribute}: (.*)$`, "gm"))].map(([, value]) => value);
  }

  #tool(name) {
    return [name, "-x", "-H", `ldap://${this.host.address}`, "-D", MEMBER_DN, "-w", SECRET];
  }
}

/** The entries that `rfc2307` reads: `users` and `groups` map names to ids. */
export function posixEntries(base, users, groups) {
  return [
    ...Object.entries(users).map(([name, uidNumber]) => ({
      dn: `uid=${name},${base}`,
      objectClass: ["account", "posixAccount"],
      ...{ uid: name, cn: name, uidNumber, gidNumber: 100, homeDirectory: "/" },
    })),
    ...Object.entries(groups).map(([cn, gidNumber]) => ({
      dn: `cn=${cn},${base}`,
      objectClass: "posixGroup",
      cn,
      gidNumber,
    })),
  ];
}
