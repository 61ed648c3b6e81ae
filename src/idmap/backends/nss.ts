import type { Account } from "../../identity/account.js";
import { SidbridgeError } from "../../identity/errors.js";
import { type IdQuery, parseId } from "../../identity/ids.js";
import { absent, found, type Lookup, mapFound } from "../../identity/lookup.js";
import { foldAscii } from "../../identity/names.js";
import { domainOf, type Sid } from "../../identity/sid.js";
import { type Backend, type BackendContext, idsByName, sidOfName, typeOfKind, unmapped } from "../backend.js";
import type { IdAnswer } from "../id-mapper.js";
import { Program } from "../programs.js";

const NOT_FOUND = 2;

/** The id of the Unix account that has the same name, from the host's other NSS sources. */
export function nssBackend(context: BackendContext, useUpn: boolean): Backend {
  const getent = new Program("getent");

  function entry(type: IdQuery["type"], key: string): Promise<Lookup<{ name: string; id: number }>> {
    return getent.ask(["--", type === "uid" ? "passwd" : "group", key], ({ status, output }) => {
      if (status === NOT_FOUND) return absent;
      const [name = "", , digits = ""] = output.split(":", 3);
      const id = parseId(digits);
      if (status === 0 && id !== undefined) return found({ name, id });
      throw new SidbridgeError("program-failed", `getent ended with status ${status} and no entry`);
    });
  }

  async function idOf({ sid, kind, name }: Account): Promise<IdAnswer> {
    const type = typeOfKind(kind);
    const realm = context.domains().find((domain) => domain.sid === domainOf(sid))?.dnsName;
    const wanted = useUpn ? `${name}@${realm}` : name;
    for (const key of new Set(kind === "user" ? [foldAscii(wanted), wanted] : [wanted])) {
      const local = await entry(type, key);
      if (local.kind === "unavailable") return local;
      // getent reads a name of digits as an id, and would answer for whoever has that id.
      const isNamesake = local.kind === "found" && foldAscii(local.value.name) === foldAscii(key);
      if (isNamesake) return mapFound(local, ({ id }) => ({ type, id }));
    }
    return unmapped(`no Unix ${kind} is named ${wanted}`);
  }

  async function sidOf({ type, id }: IdQuery): Promise<Lookup<Sid>> {
    const local = await entry(type, String(id));
    if (local.kind !== "found") return local;
    return sidOfName(context, useUpn ? local.value.name.replace(/@[^@]*$/, "") : local.value.name, type);
  }

  return {
    sidsToIds: (requests) => idsByName(context, requests, idOf),
    idsToSids: (ids) => Promise.all(ids.map(sidOf)),
  };
}
