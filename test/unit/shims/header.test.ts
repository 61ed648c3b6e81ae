import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Field, MAX_REQUEST, PROTOCOL_VERSION, Reply, RequestType } from "../../../src/doors/shim/protocol.js";
import { MAX_NAME_BYTES } from "../../../src/identity/names.js";
import { encodeRecord, KeyKind, Layout, nameKeys } from "../../../src/snapshot/format.js";
import { encodeGroup, ScopeFlag } from "../../../src/snapshot/payloads.js";

const header = readFileSync(new URL("../../../proto/shim.h", import.meta.url), "utf8");
const definitions = header.matchAll(/\bSB_(\w+)(?: =)? (0x[\da-f]+|\d+)u?[,\n ]/g);
const numbers = new Map([...definitions].map(([, name, value]) => [name, Number(value)]));

const inC = (prefix, table) =>
  Object.entries(table).map(([name, value]) => [prefix + name.replace(/[A-Z]/g, "_$&").toUpperCase(), value]);

test("the daemon's numbers are those of proto/shim.h", () => {
  for (const [prefix, table] of Object.entries({
    REQUEST_: RequestType,
    FIELD_: Field,
    REPLY_: Reply,
    SCOPE_: ScopeFlag,
  })) {
    assert.deepEqual(
      inC(prefix, table),
      [...numbers].filter(([name]) => name.startsWith(prefix)),
    );
  }
  const others = { ...Layout, protocolVersion: PROTOCOL_VERSION, maxRequest: MAX_REQUEST, maxName: MAX_NAME_BYTES };
  for (const [name, value] of inC("", { ...others, keyScope: KeyKind.scope }))
    assert.equal(value, numbers.get(name), name);
});

// Shims of this version stay loaded after an upgrade, and must go on finding these bytes.
test("a record of version 1 keeps its hash and its bytes", () => {
  const keys = nameKeys(KeyKind.groupByName, ["CORP\\Büro"]);
  const record = encodeRecord(keys, encodeGroup({ sid: "", name: "b", gid: 7, members: ["x", "yz"] }), Layout.lease);
  assert.equal(
    `${keys[0].hash} ${record.toString("hex")}`,
    "1698472262 ffffffffd1600d960c00000016000000030a636f72705c62c3bc726f07000000020000000700000001010262007800797a000000000000000000000000000000",
  );
});
