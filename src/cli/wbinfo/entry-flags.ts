import type { GroupQuery, UserQuery } from "../../client/index.js";
import { parseSid } from "../../identity/sid.js";
import { type Flag, notFound, type Session } from "./session.js";

function showUser(session: Session, wbcFunction: string, query: UserQuery): Promise<unknown> {
  return session.call(wbcFunction, async ({ accounts }) => {
    if (query.sid !== undefined && !parseSid(query.sid)) throw notFound();
    const user = await accounts.getUser(query);
    session.out([user.name, "*", user.uid, user.gid, user.gecos, user.home, user.shell].join(":"));
    return user;
  });
}

function showGroup(session: Session, wbcFunction: string, query: GroupQuery): Promise<unknown> {
  return session.call(wbcFunction, async ({ accounts }) => {
    const group = await accounts.getGroup(query);
    session.out([group.name, "x", group.gid, group.members.join(",")].join(":"));
    return group;
  });
}

export const entryFlags: Flag[] = [
  {
    name: "user-info",
    short: "i",
    argument: "NAME",
    help: "Show a user's passwd line",
    run: (session, name) => showUser(session, "wbcGetpwnam", { name }),
    failure: (name) => `Could not get info for user ${name}`,
  },
  {
    name: "uid-info",
    argument: "UID",
    help: "The same, by uid",
    run: (session, uid) => showUser(session, "wbcGetpwuid", { uid: Number(uid) >>> 0 }),
    failure: (uid) => `Could not get info for uid ${uid}`,
  },
  {
    name: "user-sidinfo",
    argument: "SID",
    help: "The same, by SID",
    run: (session, sid) => showUser(session, "wbcGetpwsid", { sid }),
    failure: (sid) => `Could not get info for user sid ${sid}`,
  },
  {
    name: "group-info",
    argument: "NAME",
    help: "Show a group's line",
    run: (session, name) => showGroup(session, "wbcGetgrnam", { name }),
    failure: (name) => `Could not get info for group ${name}`,
  },
  {
    name: "gid-info",
    argument: "GID",
    help: "The same, by gid",
    run: (session, gid) => showGroup(session, "wbcGetgrgid", { gid: Number(gid) >>> 0 }),
    failure: (gid) => `Could not get info for gid ${gid}`,
  },
  {
    name: "user-groups",
    short: "r",
    argument: "NAME",
    help: "List a user's gids",
    async run(session, name): Promise<unknown> {
      const { gids } = await session.call("wbcGetGroups", ({ accounts }) => accounts.getGroupIds({ name }));
      session.out(gids);
      return gids;
    },
    failure: (name) => `Could not get groups for user ${name}`,
  },
];
