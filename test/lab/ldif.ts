import { type LabDomain, PASSWORD } from "./domains.js";

type Value = string | number | Buffer;

/** An attribute that is undefined is left out. */
export type Attributes = Readonly<Record<string, Value | readonly Value[] | undefined>>;

export const GROUP_TYPE = { global: -2147483646, domainLocal: -2147483644, universal: -2147483640, distribution: 2 };

export function ldifLines(attributes: Attributes): string {
  const encode = (value: Value) => (Buffer.isBuffer(value) ? value : Buffer.from(String(value))).toString("base64");
  return Object.entries(attributes)
    .flatMap(([name, values]) => [values ?? []].flat().map((value) => `${name}:: ${encode(value)}\n`))
    .join("");
}

/** The DN of an account that has this common name in the Users container. */
export function usersDn(domain: LabDomain, commonName: string): string {
  return `CN=${commonName.replace(/[,+"\\<>;=#]/g, "\\$&")},CN=Users,${domain.dn}`;
}

export function unicodePwd(password: string): Buffer {
  return Buffer.from(`"${password}"`, "utf16le");
}

/** An enabled user with the lab's password. `attributes` may replace any default, `dn` included. */
export function userEntry(domain: LabDomain, name: string, attributes: Attributes = {}): Attributes {
  return {
    dn: usersDn(domain, name),
    objectClass: "user",
    sAMAccountName: name,
    userPrincipalName: `${name}@${domain.dns}`,
    userAccountControl: 512,
    unicodePwd: unicodePwd(PASSWORD),
    ...attributes,
  };
}

/** A global security group, unless `attributes` has a `groupType`. */
export function groupEntry(
  domain: LabDomain,
  name: string,
  memberDns: string[],
  attributes: Attributes = {},
): Attributes {
  return { dn: usersDn(domain, name), objectClass: "group", sAMAccountName: name, member: memberDns, ...attributes };
}
