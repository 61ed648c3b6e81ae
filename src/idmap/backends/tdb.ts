import { absent, foundOrAbsent } from "../../identity/lookup.js";
import { Allocator } from "../allocator.js";
import type { Backend, BackendContext } from "../backend.js";
import { retryWhere } from "../batches.js";
import type { IdAnswer } from "../id-mapper.js";
import type { IdStore } from "../store/id-store.js";

/** First come, first served, in this host's store. */
export function tdbBackend(context: BackendContext, store: IdStore): Backend {
  const table = store.mappings("tdb");
  const allocator = new Allocator(store, context, "tdb", context.range);
  return {
    async sidsToIds(requests, { allocate }): Promise<IdAnswer[]> {
      const stored: IdAnswer[] = store.connection.read(() => requests.map(({ sid }) => foundOrAbsent(table.idOf(sid))));
      if (!allocate) return stored;
      return retryWhere(
        requests,
        stored,
        (answer, { kind }) => answer === absent && kind !== undefined,
        (missing) => allocator.map(missing),
      );
    },
    idsToSids: (ids) => store.connection.read(() => ids.map((id) => foundOrAbsent(table.sidOf(id)))),
    allocateId: (type) => allocator.allocateId(type),
    used: () => allocator.used(),
  };
}
