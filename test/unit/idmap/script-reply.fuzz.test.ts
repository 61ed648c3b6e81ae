import assert from "node:assert/strict";
import { it } from "node:test";
import fc from "fast-check";
import { parseSid } from "../../../src/identity/sid.js";
import { parseIdReply, parseSidReply } from "../../../src/idmap/backends/script.js";
import { propertyRuns } from "../../support/property.js";

const WORDS = { UID: "uid", GID: "gid", XID: "both" };

it("reads any 32-bit id from a script's first line, however that ends", () => {
  const ending = fc.constantFrom("", "\n", "\r\n", " \n", "\nUID:1\n");
  const property = fc.property(fc.constantFrom(...Object.keys(WORDS)), fc.nat(2 ** 32 - 1), ending, (word, id, end) => {
    assert.deepEqual(parseIdReply(`${word}:${id}${end}`), { type: WORDS[word], id });
  });
  fc.assert(property, propertyRuns());
});

it("takes no part of a malformed reply for an id", () => {
  for (const reply of ["", "UID:", "UID:-5", "UID:12x", "UID:0x10", "UID:4294967296", "ERR: UID:5", "\nUID:5"]) {
    assert.equal(parseIdReply(reply), undefined, reply);
  }
});

it("makes a well-formed answer or none of any output", () => {
  const piece = fc.oneof(
    fc.constantFrom("UID:", "XID:", "SID:", "S-1-5", "-", "\n", " "),
    fc.nat().map(String),
    fc.string(),
  );
  const property = fc.property(fc.array(piece), (pieces) => {
    const output = pieces.join("");
    const [mapped, sid] = [parseIdReply(output), parseSidReply(output)];
    if (mapped) assert.ok(mapped.id === mapped.id >>> 0 && Number(output.split("\n")[0].slice(4)) === mapped.id);
    if (sid) assert.equal(parseSid(output.split("\n")[0].slice(4).trim()), sid);
  });
  fc.assert(property, propertyRuns(2000));
});
