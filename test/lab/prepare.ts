// Fills the lab's caches with what the tests use.
import { template } from "./templates.js";

await Promise.all([template({ partner: true }), template({ dc2: true })]);
