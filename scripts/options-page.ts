import { writeFileSync } from "node:fs";
import { referencePage } from "../src/config/reference.js";

writeFileSync(new URL("../docs/options.md", import.meta.url), referencePage());
