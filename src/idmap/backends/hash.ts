import type { Domain } from "../../identity/domain.js";
import { absent, found } from "../../identity/lookup.js";
import { domainOf, isDomainSid, ridOf, type Sid, withRid } from "../../identity/sid.js";
import { type Backend, type BackendContext, unmapped } from "../backend.js";
import { oneByOne } from "../batches.js";
import { HashedSlots } from "../hashed-slots.js";
import type { IdAnswer, SidRequest } from "../id-mapper.js";
import type { IdStore } from "../store/id-store.js";

const SLOTS = 2 ** 12;
const RIDS_PER_SLOT = 2 ** 19;

function hashOf(domain: string): number {
  const mixed = domain
    .split("-")
    .slice(-3)
    .reduce((result, part) => (result ^ Number(part)) >>> 0, 0);
  return ((mixed >>> 20) + ((mixed >>> 8) & 0xfff) + (mixed & 0xff)) % SLOTS;
}

/** Twelve bits from the domain's SID above nineteen of the RID. What would share an id is unmapped. */
export function hashBackend(context: BackendContext, store: IdStore): Backend {
  const slots = new HashedSlots(store, {
    name: "hash",
    count: SLOTS,
    candidates: ({ domain }): number[] => [hashOf(domain)].filter((slot) => slot !== 0),
    domains: (): readonly Domain[] => context.domains(),
  });

  function idOf({ sid, kind }: SidRequest): IdAnswer {
    const [owner, rid] = [{ domain: domainOf(sid), run: 0 }, ridOf(sid)];
    if (!isDomainSid(owner.domain)) return unmapped("hash maps only the accounts of a domain");
    if (rid === 0 || rid >= RIDS_PER_SLOT) return unmapped(`hash holds RIDs from 1 to ${RIDS_PER_SLOT - 1}`);
    const held = slots.slotOf(owner);
    if (held === undefined && !slots.mayClaim(owner, kind !== undefined)) return absent;
    const slot = held ?? slots.claim(owner);
    if (slot === undefined) return unmapped("its domain hashes to zero or like another: give it a block of its own");
    return found({ type: "both", id: slot * RIDS_PER_SLOT + rid });
  }

  return {
    sidsToIds: (requests) => oneByOne(requests, idOf),
    idsToSids: (ids) =>
      oneByOne(ids, ({ id }) => {
        const owner = slots.ownerOf(Math.floor(id / RIDS_PER_SLOT), 1);
        return owner === undefined ? absent : found(withRid(owner.domain as Sid, id % RIDS_PER_SLOT));
      }),
    flush: () => slots.flush(),
  };
}
