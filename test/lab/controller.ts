import { type LabDomain, PASSWORD } from "./domains.js";
import { Host, type HostParts } from "./host.js";
import { type Attributes, groupEntry, ldifLines, unicodePwd, userEntry } from "./ldif.js";

export const SAM = "/var/lib/samba/private/sam.ldb";

/** A Samba AD controller. Edits go straight to its database, so they also work while it is stopped. */
export class Controller extends Host {
  readonly domain: LabDomain;

  constructor(parts: HostParts, domain: LabDomain) {
    super(parts);
    this.domain = domain;
  }

  /** Starts Samba, at first or after `stop`, and waits until LDAP, Kerberos, RPC and DNS all listen. */
  async start(): Promise<void> {
    const samba = this.spawn(["samba", "--foreground", "--debug-stdout"]);
    const open = [53, 88, 135, 389, 445, 464].map((port) => `: </dev/tcp/${this.address}/${port}`).join(" && ");
    await samba.waitUntil(`${this.name} listens`, () => this.succeeds(open), 120_000);
  }

  /** The lines of samba-tool's output. It costs about a second; the methods below cost a tenth of that. */
  sambaTool(...args: string[]): Promise<string> {
    return this.ok(["samba-tool", ...args], { timeoutMs: 600_000 });
  }

  /** Applies change records; one without a `changetype` is an addition. */
  async ldif(text: string): Promise<void> {
    await this.ok(["ldbmodify", "-H", SAM], { stdin: text });
  }

  /** Adds entries in one transaction. `userEntry`, `groupEntry` and `crowd` make them. */
  async add(entries: readonly Attributes[]): Promise<void> {
    await this.ok(["ldbadd", "-H", SAM], { stdin: entries.map(ldifLines).join("\n"), timeoutMs: 3_600_000 });
  }

  addUser(name: string, attributes?: Attributes): Promise<void> {
    return this.add([userEntry(this.domain, name, attributes)]);
  }

  async addGroup(name: string, members: readonly string[] = [], attributes?: Attributes): Promise<void> {
    await this.add([groupEntry(this.domain, name, await this.#memberDns(members), attributes)]);
  }

  /** A member is an account name, a DN, or a SID (of another forest, say). */
  async addMembers(group: string, ...members: string[]): Promise<void> {
    await this.#modify(group, "add", { member: await this.#memberDns(members) });
  }

  async removeMembers(group: string, ...members: string[]): Promise<void> {
    await this.#modify(group, "delete", { member: await this.#memberDns(members) });
  }

  /** Replaces attributes of an account, given by name or DN. An empty list removes one. */
  set(account: string, attributes: Attributes): Promise<void> {
    return this.#modify(account, "replace", attributes);
  }

  setPassword(account: string, password: string): Promise<void> {
    return this.set(account, { unicodePwd: unicodePwd(password) });
  }

  setEnabled(account: string, enabled: boolean): Promise<void> {
    return this.set(account, { userAccountControl: enabled ? 512 : 514 });
  }

  async delete(account: string): Promise<void> {
    await this.ok(["ldbdel", "-H", SAM, await this.dn(account)]);
  }

  /** The values of an attribute, as text. */
  async get(account: string, attribute: string): Promise<string[]> {
    const escaped = account.replace(/[()*\\]/g, (character) => `\\${character.charCodeAt(0).toString(16)}`);
    const where = account.includes("=") ? ["-s", "base", "-b", account] : [`(sAMAccountName=${escaped})`];
    const found = await this.ok(["ldbsearch", "-H", SAM, ...where, attribute]);
    return [...found.replaceAll("\n ", "").matchAll(new RegExp(`^${attribute}:(:?) (.*)$`, "gim"))].map(
      ([, encoded, value = ""]) => (encoded ? Buffer.from(value, "base64").toString() : value),
    );
  }

  sid(account: string): Promise<string> {
    return this.#one(account, "objectSid");
  }

  async dn(account: string): Promise<string> {
    return account.includes("=") ? account : this.#one(account, "dn");
  }

  /** Controllers of the lab replicate only when told to, so that a test decides what each one knows. */
  async replicateFrom(source: Controller): Promise<void> {
    const login = `--username=Administrator%${PASSWORD}`;
    await this.sambaTool("drs", "replicate", this.fqdn, source.fqdn, this.domain.dn, "--local", login);
  }

  async #one(account: string, attribute: string): Promise<string> {
    const [value] = await this.get(account, attribute);
    if (value === undefined) throw new Error(`${this.name} has no account ${account}`);
    return value;
  }

  #memberDns(members: readonly string[]): Promise<string[]> {
    return Promise.all(members.map((member) => (member.startsWith("S-1-") ? `<SID=${member}>` : this.dn(member))));
  }

  async #modify(account: string, operation: string, attributes: Attributes): Promise<void> {
    const changes = Object.entries(attributes).map(
      ([name, values]) => `${operation}: ${name}\n${ldifLines({ [name]: values })}-\n`,
    );
    await this.ldif(`${ldifLines({ dn: await this.dn(account) })}changetype: modify\n${changes.join("")}`);
  }
}
