import type * as api from "../../client/api.generated.js";
import { SERVICE_NAMES } from "../../client/protocol.js";
import { notFound } from "./errors.js";
import type { Handlers } from "./handler.js";

const KNOWN: readonly string[] = ["", ...Object.values(SERVICE_NAMES)];

export const health: Handlers<api.HealthService> = {
  check({ service }): api.HealthCheckResponse {
    if (!KNOWN.includes(service)) throw notFound("service");
    return { status: "SERVING" };
  },

  async *watch({ service }): AsyncIterable<api.HealthCheckResponse> {
    yield { status: KNOWN.includes(service) ? "SERVING" : "SERVICE_UNKNOWN" };
  },
};
