// npm's lifecycle scripts, for a checkout, a tarball and a git URL alike.
import { existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { requireBuildNeeds } from "./build-needs.mjs";
import { ROOT, run } from "./run.mjs";

/** npm prepares a git URL by running `npm install` in a clone, and packing it. */
const inGitClone = process.env._PACOTE_NO_PREPARE_ !== undefined;

/**
 * With --global that inner install is global too: it fetches no dependency, and links the clone into the place where
 * npm is about to unpack the package. The clone is then deleted, and the package with it, unless the link goes first.
 */
function undoGlobalLink() {
  const link = join(process.env.npm_config_global_prefix ?? "", "lib/node_modules/sidbridge");
  if (!lstatSync(link, { throwIfNoEntry: false })?.isSymbolicLink() || realpathSync(link) !== ROOT) return;
  unlinkSync(link);
  mkdirSync(link);
}

const hooks = {
  preinstall: requireBuildNeeds,
  install() {
    if (inGitClone) undoGlobalLink();
    else run("make", ["--silent", `NODE=${process.execPath}`]);
  },
  prepare() {
    const compiler = join(ROOT, "node_modules/typescript/bin/tsc");
    const here = ["--global=false", "--location=project", `--prefix=${ROOT}`];
    if (!existsSync(compiler)) run("npm", ["ci", ...here, "--include=dev", "--ignore-scripts", "--dry-run=false"]);
    run(process.execPath, [compiler]);
  },
};

hooks[process.argv[2]]();
