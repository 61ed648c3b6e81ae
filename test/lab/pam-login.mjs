// Runs on a lab host: tries the login that standard input describes, and prints PAM's code and the time it took.
import { readFileSync } from "node:fs";
import pam from "node-linux-pam";

const options = JSON.parse(readFileSync(0, "utf8"));
const start = performance.now();
pam.pamAuthenticate(options, (_error, code) => console.log(JSON.stringify({ code, ms: performance.now() - start })));
