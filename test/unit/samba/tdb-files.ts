import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parseSettings } from "../../../src/config/settings.js";
import { sidToBytes } from "../../../src/identity/sid.js";
import { IdStore } from "../../../src/idmap/store/id-store.js";
import { sambaFiles } from "../../../src/samba/files.js";
import { defaultHash, jenkinsHash } from "../../../src/samba/tdb-hash.js";
import { recordingLog, scratchDirectory } from "../../support/scratch.js";

export const DOMAIN = "S-1-5-21-1-2-3";
export const HOST = "S-1-5-21-7-8-9";
const CHAINS = 5;

export const u32 = (value) => Buffer.from(Uint32Array.of(value).buffer);

/** A TDB file with these `[key, value]` records and some free space, in forms that this machine's Samba cannot write too. */
export function tdbFile(records, { bigEndian = false, jenkins = false, mutex = false } = {}) {
  const words = (...values) => (bigEndian ? Buffer.concat(values.map(u32)).swap32() : Buffer.concat(values.map(u32)));
  const heads = new Array(CHAINS + 1).fill(0);
  const body = [];
  let offset = 168 + 4 * heads.length;
  const append = (chain, magic, key, data, hash) => {
    const room = Math.ceil((key.length + data.length) / 4) * 4;
    body.push(
      words(heads[chain], room + 4, key.length, data.length, hash, magic),
      Buffer.concat([key, data], room),
      words(room + 28),
    );
    heads[chain] = offset;
    offset += room + 28;
  };
  for (const [key, data] of records.map((pair) => pair.map((part) => Buffer.from(part)))) {
    const hash = (jenkins ? jenkinsHash : defaultHash)(key);
    append(1 + (hash % CHAINS), 0x26011999, key, data, hash);
  }
  append(1, 0xfee1dead, Buffer.from("deleted"), Buffer.from("long ago"), 0);
  append(0, 0xd9fee666, Buffer.alloc(0), Buffer.alloc(40), 0);
  const marker = mutex ? 0x0bad1a52 : jenkins ? 0x0bad1a51 : 0;
  const fields = words(0x2601196d, CHAINS, marker, 0, 0, 0, 0, mutex ? 1 : 0, mutex ? 512 : 0);
  const header = Buffer.concat([Buffer.concat([Buffer.from("TDB file\n")], 32), fields], 168);
  return Buffer.concat([Buffer.concat([header], mutex ? 512 : 0), header, words(...heads), ...body]);
}

/** `pairs` is like `{ "UID 3000": sid }`. */
export function idRecords(pairs, [nextUid, nextGid] = [3010, 3020]) {
  return [
    ...Object.entries(pairs).flatMap(([id, sid]) => [
      [`${id}\0`, `${sid}\0`],
      [`${sid}\0`, `${id}\0`],
    ]),
    ["USER HWM\0", u32(nextUid)],
    ["GROUP HWM\0", u32(nextGid)],
    ["IDMAP_VERSION\0", u32(2)],
  ];
}

export function groupRecords(sid, name, gid, members = []) {
  return [
    [`UNIXGROUP/${sid}\0`, Buffer.concat([u32(gid), u32(4), Buffer.from(`${name}\0\0`)])],
    ...members.map((member) => [`MEMBEROF/${member}\0`, `${sid}\0`]),
  ];
}

export const SECRETS = [
  ["SECRETS/MACHINE_PASSWORD/CORP", "pässwörd\u{2603}\0"],
  ["SECRETS/MACHINE_LAST_CHANGE_TIME/CORP", u32(1_700_000_000)],
  ["SECRETS/SID/CORP", Buffer.concat([sidToBytes(DOMAIN)], 68)],
  ["SECRETS/SID/FILES", Buffer.concat([sidToBytes(HOST)], 68)],
];

/** A host in a scratch folder, with Samba's files as `{ secrets: records }`. */
export function scratchHost(files = {}, ...lines) {
  const folder = scratchDirectory();
  const stateDirectory = join(folder, "state");
  mkdirSync(stateDirectory);
  const base = ["workgroup = CORP", "realm = CORP.TEST", "netbios name = files", "idmap config * : range = 3000-7999"];
  const config = parseSettings(
    [...base, `state directory = ${folder}`, `private dir = ${folder}`, ...lines].join("\n"),
  );
  const paths = sambaFiles(config);
  const write = (name, records) => writeFileSync(paths[name], Buffer.isBuffer(records) ? records : tdbFile(records));
  for (const [name, records] of Object.entries(files)) write(name, records);
  const { log, lines: logged } = recordingLog();
  return { config, folder, stateDirectory, paths, write, log, logged, store: new IdStore({ log, stateDirectory }) };
}
