// Entries as the shims read them, from the snapshot and from the socket alike. See proto/shim.h.
import type { GroupEntry, PasswdEntry } from "../identity/entries.js";
import type { Scope } from "./snapshot.js";

export const ScopeFlag = { shortNames: 1, listUsers: 2, listGroups: 4 } as const;

/** `headerSize` bytes left to the caller, a length for each text, then the texts. Throws for one over 255 bytes. */
function withTexts(headerSize: number, texts: readonly string[]): Buffer {
  const joined = `${texts.join("\0")}\0`;
  const textSize = Buffer.byteLength(joined);
  const isAscii = textSize === joined.length;
  const payload = Buffer.allocUnsafe(headerSize + texts.length + textSize);
  let at = headerSize;
  for (const text of texts) at = payload.writeUInt8(isAscii ? text.length : Buffer.byteLength(text), at);
  payload.write(joined, at);
  return payload;
}

export function encodeUser(user: PasswdEntry): Buffer {
  const payload = withTexts(8, [user.name, user.gecos, user.home, user.shell]);
  payload.writeUInt32LE(user.uid, 0);
  payload.writeUInt32LE(user.gid, 4);
  return payload;
}

export function encodeGroup(group: GroupEntry): Buffer {
  const names = [group.name].concat(group.members);
  const payload = withTexts(12, names);
  payload.writeUInt32LE(group.gid, 0);
  payload.writeUInt32LE(group.members.length, 4);
  payload.writeUInt32LE(payload.length - 12 - names.length, 8);
  return payload;
}

export function encodeGroupList(gids: readonly number[]): Buffer {
  const payload = Buffer.allocUnsafe(4 + 4 * gids.length);
  let at = payload.writeUInt32LE(gids.length);
  for (const gid of gids) at = payload.writeUInt32LE(gid, at);
  return payload;
}

export function encodeScope(scope: Scope): Buffer {
  const payload = Buffer.alloc(8 + 8 * scope.ranges.length);
  payload.writeUInt16LE(
    (scope.shortNames ? ScopeFlag.shortNames : 0) |
      (scope.enumerateUsers ? ScopeFlag.listUsers : 0) |
      (scope.enumerateGroups ? ScopeFlag.listGroups : 0),
  );
  payload.writeUInt8(Buffer.from(scope.separator)[0] ?? 0, 2);
  let at = payload.writeUInt32LE(scope.ranges.length, 4);
  for (const { low, high } of scope.ranges) at = payload.writeUInt32LE(high, payload.writeUInt32LE(low, at));
  return payload;
}
