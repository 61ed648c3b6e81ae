import { choice, flag, integer } from "../option.js";

export const daemonOptions = {
  preload: flag("sidbridge:preload", true, "Loads a domain's accounts in the background, where no id is allocated."),
  preloadLimit: integer("sidbridge:preload limit", 100_000, "A domain with more accounts is not preloaded."),
  followChanges: flag("sidbridge:follow changes", true, "Polls the controllers for changes."),
  logLevel: choice("sidbridge:log level", "info", ["error", "warn", "info", "debug", "trace"], "The daemon's detail."),
};
