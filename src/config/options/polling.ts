import { integer } from "../option.js";

export const pollingOptions = {
  pollInterval: integer(
    "sidbridge:poll interval",
    8,
    "Seconds between two questions to a controller about what has changed. A slow controller is asked less often.",
    { min: 1 },
  ),
};
