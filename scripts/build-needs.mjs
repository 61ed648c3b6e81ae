// What compiling needs, and the Debian package that has each. npm runs this before it compiles any dependency.
import { spawnSync } from "node:child_process";
import { existsSync, realpathSync } from "node:fs";
import { join, resolve } from "node:path";

/** Node's headers come with Node, so nothing has to be downloaded. */
export const NODE_PREFIX = resolve(realpathSync(process.execPath), "../..");

const runs = (program, args, input) =>
  spawnSync(program, args, { input, stdio: ["pipe", "ignore", "ignore"] }).status === 0;
const hasProgram = (program) => () => runs(program, ["--version"]);
const hasHeader = (header) => () => runs(process.env.CC ?? "cc", ["-E", "-"], `#include <${header}>\n`);

const NEEDS = [
  { what: "a C compiler", debian: "gcc", met: hasProgram(process.env.CC ?? "cc") },
  { what: "a C++ compiler", debian: "g++", met: hasProgram(process.env.CXX ?? "g++") },
  { what: "make", debian: "make", met: hasProgram("make") },
  { what: "Python, for node-gyp", debian: "python3", met: hasProgram("python3") },
  { what: "the C library's headers", debian: "libc6-dev", met: hasHeader("nss.h") },
  { what: "MIT Kerberos's headers", debian: "libkrb5-dev", met: hasProgram("krb5-config") },
  { what: "PAM's headers", debian: "libpam0g-dev", met: hasHeader("security/pam_modules.h") },
];

export const BUILD_PACKAGES = NEEDS.map(({ debian }) => debian);

export function requireBuildNeeds() {
  const missing = NEEDS.filter(({ met }) => !met());
  if (!existsSync(join(NODE_PREFIX, "include/node/node_api.h"))) {
    missing.push({ what: `Node's headers in ${NODE_PREFIX}/include/node`, debian: "libnode-dev" });
  }
  if (missing.length === 0) return;
  console.error(`sidbridge cannot be built without ${missing.map(({ what }) => what).join("; ")}.`);
  console.error(
    `Install what is missing, then try again: apt install ${missing.map(({ debian }) => debian).join(" ")}`,
  );
  process.exit(1);
}
