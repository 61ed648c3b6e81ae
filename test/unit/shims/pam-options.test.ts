import assert from "node:assert/strict";
import { test } from "node:test";
import { readPamOptions } from "../../../src/doors/shim/pam-options.js";

const FILE = `# every option that the file takes
[global]
debug = yes
debug_state = on
silent = 1
try_first_pass = true
krb5_auth = yes
cached_login = Yes
mkhomedir = yes
pwd_change_prompt = yes
krb5_ccache_type = DIR:/run/user/%u/krb5
warn_pwd_expire = 0
require_membership_of = CORP\\büro staff,S-1-5-21-1-2-3-1104
`;

const fromFile = (text, args = []) => readPamOptions(args, Buffer.from(text));

test("each option means the same as an argument and in the file", () => {
  const options = fromFile(FILE);
  assert.deepEqual(options, {
    flags: new Set(
      "debug debug_state silent try_first_pass krb5_auth cached_login mkhomedir pwd_change_prompt".split(" "),
    ),
    ticketCacheType: "DIR:/run/user/%u/krb5",
    warnDays: 0,
    requiredGroups: ["CORP\\büro staff", "S-1-5-21-1-2-3-1104"],
    errors: [],
    warnings: [],
  });
  const values = ["KRB5_CCACHE_TYPE=DIR:/run/user/%u/krb5", "warn_pwd_expire=0"];
  const groups = `require-membership-of=${options.requiredGroups.join()}`;
  assert.deepEqual(readPamOptions([...options.flags, ...values, groups], undefined), options);
});

test("the file means the same however an editor saved it", () => {
  for (const bytes of [
    Buffer.from(`\ufeff${FILE.replaceAll("\n", "\r\n")}`),
    Buffer.from(`\ufeff${FILE}`, "utf16le"),
    Buffer.from(FILE, "latin1"),
    Buffer.from(FILE.replace(/ = (.*)/g, '\t=\t"$1"  ; why').replace("[global]", " [ Global ] # all")),
  ]) {
    assert.deepEqual(readPamOptions([], bytes), fromFile(FILE));
  }
});

test("an argument wins over the file, the first argument over a second, and the last line over a first", () => {
  const options = fromFile(`${FILE}warn_pwd_expire = 5`, [
    "debug=no",
    "require_membership_of=a",
    "require_membership_of=b",
  ]);
  assert.deepEqual([options.flags.has("debug"), options.requiredGroups, options.warnDays], [false, ["a"], 5]);
});

test("group names may be quoted one by one, and may hold # and '", () => {
  const { requiredGroups } = fromFile(`require_membership_of = "team #1", c#, o'neill's`);
  assert.deepEqual(requiredGroups, ["team #1", "c#", "o'neill's"]);
});

test("empty values, as in the file that distributions ship, set nothing", () => {
  const options = fromFile("[global]\nrequire_membership_of =\nkrb5_ccache_type =\n;debug = no\n");
  assert.deepEqual([options.requiredGroups, options.ticketCacheType, options.errors], [undefined, undefined, []]);
});

test("a mistake that could drop the group rule is an error, and any other in the file a warning", () => {
  for (const text of [
    "require_membership_of = ,",
    "require_membership_of staff",
    "require_membersip_of = staff",
    "[globl]\nrequire_membership_of = staff",
  ]) {
    assert.match(fromFile(text).errors.join(), /^pam_winbind.conf line \d/, text);
  }
  for (const argument of ["nonsense", "warn_pwd_expire=soon", "require_membership_of", "debug=maybe"]) {
    assert.equal(readPamOptions([argument], undefined).errors.length, 1, argument);
  }
  assert.match(fromFile(`${"\n".repeat(1000)}require_membership_of = staff`).errors.join(), /1000 lines/);
  const options = fromFile("debug = maybe\nunknown_ok = yes\ninclude = /etc/shadow\n");
  assert.deepEqual([options.flags.size, options.errors, options.warnings.length], [0, [], 3]);
});
