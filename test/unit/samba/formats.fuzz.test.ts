import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseGroupMapping } from "../../../src/samba/group-mapping.js";
import { parseIdDatabase } from "../../../src/samba/id-database.js";
import { formatIdDump, parseIdDump } from "../../../src/samba/id-dump.js";
import { parseTdb } from "../../../src/samba/tdb.js";
import { defaultHash, jenkinsHash } from "../../../src/samba/tdb-hash.js";
import { propertyRuns } from "../../support/property.js";
import { DOMAIN, groupRecords, HOST, idRecords, tdbFile } from "./tdb-files.js";

const DAMAGED = { code: "damaged-file" };
const PAIRS = { "UID 3000": `${DOMAIN}-1103`, "UID 3001": `${DOMAIN}-1104`, "GID 3000": `${DOMAIN}-513` };
const IDS = tdbFile(idRecords(PAIRS));
const form = fc.record({ bigEndian: fc.boolean(), jenkins: fc.boolean(), mutex: fc.boolean() });

/** Undefined when the input was refused as damaged. */
function unlessRefused(read) {
  try {
    return read();
  } catch (error) {
    if (error.code !== DAMAGED.code) throw error;
    return undefined;
  }
}

test("the hashes are those that TDB headers and lookup3's own check hold", () => {
  assert.equal(defaultHash(Buffer.from("TDB file\n\0")), 0xf67d9f0d);
  assert.equal(jenkinsHash(Buffer.from("TDB file\n\0")), 0xd7b694e5);
  assert.equal(jenkinsHash(Buffer.from("Four score and seven years ago")), 0x17770551);
  assert.equal(jenkinsHash(Buffer.alloc(0)), 0xdeadbeef);
});

test("reads every live record, in either byte order, with either hash, with or without mutexes", () => {
  const records = fc.uniqueArray(fc.tuple(fc.string(), fc.uint8Array()), { selector: ([key]) => key });
  fc.assert(
    fc.property(records, form, (pairs, options) => {
      assert.deepEqual(
        parseTdb(tdbFile(pairs, options)),
        new Map(pairs.map(([key, data]) => [key, Buffer.from(data)])),
      );
    }),
    propertyRuns(100),
  );
});

test("refuses a file that is cut at any byte", () => {
  for (let length = 0; length < IDS.length; length++) assert.throws(() => parseTdb(IDS.subarray(0, length)), DAMAGED);
});

test("refuses a file whose commit was interrupted", () => {
  const bytes = Buffer.concat([IDS, Buffer.alloc(24)]);
  bytes.writeUInt32LE(IDS.length, 44);
  assert.equal(parseTdb(bytes).size, 9);
  bytes.writeUInt32LE(0xf53bc0e7, IDS.length + 20);
  assert.throws(() => parseTdb(bytes), /middle of a change/);
});

test("damage to an id database is refused, or leaves every mapping as it was", () => {
  const { mappings } = parseIdDatabase(parseTdb(IDS));
  assert.equal(mappings.length, 3);
  const patch = fc.oneof(
    fc.uint8Array({ minLength: 1, maxLength: 4 }),
    fc.nat(64).map((length) => new Uint8Array(length)),
  );
  fc.assert(
    fc.property(fc.nat(IDS.length - 1), patch, (offset, bytes) => {
      const damaged = Buffer.from(IDS);
      Buffer.from(bytes).copy(damaged, offset);
      assert.deepEqual(unlessRefused(() => parseIdDatabase(parseTdb(damaged)).mappings) ?? mappings, mappings);
    }),
    propertyRuns(3000),
  );
});

test("any records give a table or a refusal", () => {
  const seeds = [...idRecords(PAIRS), ...groupRecords(`${HOST}-1000`, "ops", 3005, [`${DOMAIN}-513`])];
  const key = fc.constantFrom(
    ...seeds.map(([name]) => name),
    "CONFIG\0",
    "ALLOC\0",
    "0\0",
    "NEXT RANGE\0",
    "UNIXGROUP/\0",
  );
  const value = fc.oneof(fc.constantFrom(...seeds.map(([, data]) => data), "ALLOC\0"), fc.uint8Array());
  fc.assert(
    fc.property(fc.array(fc.tuple(key, value)), (pairs) => {
      const records = new Map(pairs.map(([name, data]) => [name, Buffer.from(data)]));
      for (const { id } of unlessRefused(() => parseIdDatabase(records))?.mappings ?? []) assert.ok(id >= 3000);
      for (const { gid } of unlessRefused(() => parseGroupMapping(records)) ?? []) assert.ok(Number.isInteger(gid));
    }),
    propertyRuns(500),
  );
});

const id = fc.integer({ min: 1, max: 2 ** 32 - 1 });
const plain = (shape) => fc.record(shape, { noNullPrototype: true });
const counted = {
  mappings: fc.array(plain({ sid: id.map((rid) => `${DOMAIN}-${rid}`), type: fc.constantFrom("uid", "gid"), id })),
  nextUid: id,
  nextGid: id,
};
const ranges = fc.array(plain({ slot: id, domain: fc.constant(DOMAIN), run: fc.nat(3) }));
const table = fc.oneof(
  plain(counted),
  plain({ ...counted, autorid: plain({ low: id, rangeSize: id, maxRanges: id, nextRange: id, ranges }) }),
);
const dumpOf = (value) => `${formatIdDump(value).join("\n")}\n`;

test("a dump reads back as the table that it was made from", () => {
  fc.assert(
    fc.property(table, (value) => assert.deepEqual(parseIdDump(dumpOf(value)), value)),
    propertyRuns(),
  );
});

test("a dump that is cut within a line is refused", () => {
  fc.assert(
    fc.property(table, fc.nat(), (value, position) => {
      const text = dumpOf(value).slice(0, position % dumpOf(value).length);
      fc.pre(!text.endsWith("\n"));
      assert.throws(() => parseIdDump(text), DAMAGED);
    }),
    propertyRuns(),
  );
});

test("any text is a dump or is refused, and no line is skipped", () => {
  const word = fc.oneof(
    fc.constantFrom("UID", "GID", "USER", "HWM", "RANGE", "1:", "7", "4294967296", DOMAIN),
    fc.string(),
  );
  fc.assert(
    fc.property(fc.array(word, { minLength: 1, maxLength: 4 }), (words) => {
      fc.pre(!/^\s*(#|$)/.test(words.join(" ")));
      const read = unlessRefused(() => parseIdDump(`GID 1 S-1-1-0\n${words.join(" ")}\n`));
      assert.ok(read === undefined || read.mappings.length === 2 || read.nextUid !== undefined);
    }),
    propertyRuns(1000),
  );
});
