import type { OptionTable } from "./option.js";

/** What the configuration needs to know of an id back end. */
export interface BackendDeclaration {
  /** Markdown, on one line. */
  readonly description: string;
  /** What it takes beside `backend`, `range` and `read only`. */
  readonly options: OptionTable;
  /** Names of the options that must be set. */
  readonly required?: readonly string[];
  /** It can serve only `*`. */
  readonly defaultOnly?: boolean;
  /** It takes any other option too, unchecked. */
  readonly open?: boolean;
}
