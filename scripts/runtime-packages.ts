import { cpSync, existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join, relative } from "node:path";

/** Dependencies that serve only to compile or download an addon. */
const BUILD_TOOLS = new Set(["prebuild-install", "@mapbox/node-pre-gyp", "node-addon-api", "@types/node"]);

function locate(name: string, from: string): string {
  const folder = join(from, "node_modules", name);
  if (existsSync(folder)) return folder;
  if (from === "/") throw new Error(`the npm package ${name} is not installed: run "npm run setup"`);
  return locate(name, dirname(from));
}

function collect(folder: string, found: Set<string>): Set<string> {
  const { dependencies, optionalDependencies } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  for (const name of Object.keys({ ...dependencies, ...optionalDependencies }).filter(
    (name) => !BUILD_TOOLS.has(name),
  )) {
    const dependency = locate(name, folder);
    if (!found.has(dependency)) collect(dependency, found.add(dependency));
  }
  return found;
}

function isNeeded(packageFolder: string, path: string): boolean {
  const inside = relative(packageFolder, path);
  if (/^(node_modules|test|\.github)(\/|$)|\.(map|d\.[cm]?ts)$/.test(inside)) return false;
  if (!existsSync(join(packageFolder, "binding.gyp")) || !/^(build|deps|src)(\/|$)/.test(inside)) return true;
  // Of an addon's sources and build, only the addon itself.
  return statSync(path).isDirectory() ? /^build(\/Release)?$/.test(inside) : inside.endsWith(".node");
}

/** Copies the npm packages that the program loads, as they are installed and compiled in `root`. */
export function copyRuntimePackages(root: string, target: string): void {
  for (const folder of collect(root, new Set())) {
    const filter = (path: string) => isNeeded(folder, path);
    cpSync(folder, join(target, relative(root, folder)), { recursive: true, dereference: true, filter });
  }
}
