import { SidbridgeError } from "../identity/errors.js";

export function requireRoot(command: string): void {
  if (process.geteuid?.() !== 0) {
    throw new SidbridgeError("not-root", `"sidbridge ${command}" needs root. Run it again with sudo.`);
  }
}
