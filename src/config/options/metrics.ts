import { isIPv4, isIPv6 } from "node:net";
import { type Option, parsedBy } from "../option.js";

const MAX_PORT = 65_535;

/** Gives `ADDRESS:PORT`, or the empty text for none. A name is refused, since the daemon starts without DNS. */
function parseAddress(text: string): string | undefined {
  if (text === "") return "";
  const [, v6, v4 = "127.0.0.1", digits] = /^(?:\[(.+)\]:|([^:]+):)?(\d{1,5})$/.exec(text) ?? [];
  const port = Number(digits);
  if (!(port >= 1 && port <= MAX_PORT) || !(v6 === undefined ? isIPv4(v4) : isIPv6(v6))) return undefined;
  return `${v6 === undefined ? v4 : `[${v6}]`}:${port}`;
}

const metricsAddress: Option<string> = {
  name: "sidbridge:metrics address",
  default: "",
  takes: "`PORT`, `IPv4:PORT` or `[IPv6]:PORT`",
  description: "Serves Prometheus metrics there, at `/metrics`. A port alone means 127.0.0.1. Off while empty.",
  schema: parsedBy(parseAddress, "is not a port, or an IP address and a port such as 127.0.0.1:9464"),
};

export const metricsOptions = { metricsAddress };
