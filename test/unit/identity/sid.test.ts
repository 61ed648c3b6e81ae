import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { domainOf, parseSid, ridOf, sidFromBytes, sidToBytes, withRid } from "../../../src/identity/sid.js";
import { propertyRuns } from "../../support/property.js";

const u32 = fc.integer({ min: 0, max: 0xffff_ffff });
const sid = fc
  .tuple(fc.oneof(u32, fc.integer({ min: 0, max: 2 ** 48 - 1 })), fc.array(u32, { minLength: 1, maxLength: 15 }))
  .map(([authority, parts]) => parseSid(`S-1-${authority}-${parts.join("-")}`));

test("a SID survives its binary form, its text, and a split into domain and RID", () => {
  fc.assert(
    fc.property(sid, (text) => {
      assert.equal(sidFromBytes(sidToBytes(text)), text);
      assert.equal(parseSid(text), text);
      assert.equal(withRid(domainOf(text), ridOf(text)), text);
    }),
    propertyRuns(),
  );
});

test("BUILTIN\\Administrators has the bytes that Windows sends", () => {
  assert.equal(sidToBytes(parseSid("S-1-5-32-544")).toString("hex"), "01020000000000052000000020020000");
});

test("one SID has one spelling", () => {
  assert.equal(parseSid("s-1-0x5-021-0007"), "S-1-5-21-7");
});

test("what is no SID is refused, not wrapped or cut", () => {
  for (const text of ["", "S-1", "S-2-5-1", "S-1-5-", "S-1-5-4294967296", "S-1-5-1\n", `S-1-5${"-1".repeat(16)}`]) {
    assert.equal(parseSid(text), undefined, text);
  }
  assert.equal(sidFromBytes(Buffer.from("010200000000000520000000", "hex")), undefined);
});
