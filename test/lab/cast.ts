import { CORP, PARTNER } from "./domains.js";
import { type Attributes, GROUP_TYPE, groupEntry, userEntry, usersDn } from "./ldif.js";

const user = (name: string, attributes?: Attributes) => userEntry(CORP, name, attributes);

const group = (name: string, members: string[], attributes?: Attributes) =>
  groupEntry(
    CORP,
    name,
    members.map((member) => usersDn(CORP, member)),
    attributes,
  );

/** RIDs follow this order, from 1103. */
export const CORP_CAST: Attributes[] = [
  user("alice", {
    displayName: "Alice Aldous",
    uidNumber: 50001,
    gidNumber: 51000,
    loginShell: "/bin/dash",
    unixHomeDirectory: "/home/alice",
  }),
  user("bob", { displayName: "Bob Brandt", uidNumber: 50002, gidNumber: 51001 }),
  user("Carol.Mixed", { displayName: "Carol Mixed" }),
  user("dave space"),
  user("jürgen", { displayName: "Jürgen Weiß" }),
  user("disabled", { userAccountControl: 514 }),
  user("expired", { accountExpires: "132000000000000000" }),
  user("mustchange", { pwdLastSet: 0 }),
  group("engineers", ["alice", "jürgen"], { gidNumber: 51000 }),
  group("staff", ["engineers", "bob"], { gidNumber: 51001 }),
  group("Linux Admins", ["alice"]),
  group("printers", ["staff"], { groupType: GROUP_TYPE.domainLocal }),
  group("newsletter", ["alice", "bob"], { groupType: GROUP_TYPE.distribution }),
];

export const DOMAIN_USERS_GID = 50513;

export const PARTNER_CAST: Attributes[] = [
  userEntry(PARTNER, "pat", { displayName: "Pat Partner" }),
  userEntry(PARTNER, "alice", { displayName: "Alice Abroad" }),
  groupEntry(PARTNER, "contractors", [usersDn(PARTNER, "pat")]),
];

export const crowdUser = (index: number) => `user${String(index).padStart(5, "0")}`;

/**
 * `count` users without passwords, all in the group `crowd`, and a tenth as many nested groups. Each `teamNNNN` has
 * fifty users, each user is in five teams, and each of ten `unitN` holds every tenth team.
 */
export function crowd(count: number): Attributes[] {
  const users = Array.from({ length: count }, (_, index) => crowdUser(index));
  const teams = Array.from({ length: Math.floor(count / 10) }, (_, index) => `team${String(index).padStart(4, "0")}`);
  const twice = [...users, ...users];
  return [
    ...users.map((name) =>
      user(name, { displayName: `Crowd ${name}`, userAccountControl: 544, unicodePwd: undefined }),
    ),
    ...teams.map((name, index) => group(name, [...new Set(twice.slice(index * 10, index * 10 + 50))])),
    ...Array.from({ length: 10 }, (_, unit) =>
      group(
        `unit${unit}`,
        teams.filter((_team, index) => index % 10 === unit),
      ),
    ),
    group("crowd", users),
  ];
}
