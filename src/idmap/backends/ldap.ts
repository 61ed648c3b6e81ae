import type { IdQuery } from "../../identity/ids.js";
import { absent, foundOrAbsent, type Lookup } from "../../identity/lookup.js";
import type { Sid } from "../../identity/sid.js";
import { type Backend, type BackendContext, typeOfKind } from "../backend.js";
import type { IdAnswer, SidRequest, Unmapped } from "../id-mapper.js";
import type { LdapServers } from "../ldap/servers.js";
import { answersIn, SharedAllocator, type WithTable } from "../ldap/shared-allocator.js";
import { SharedTable } from "../ldap/shared-table.js";

/** First come, first served, in one LDAP table that all members share, winbind's among them. */
export class LdapBackend implements Backend {
  readonly #servers: LdapServers;
  readonly #withTable: WithTable;
  readonly #allocator: SharedAllocator;

  constructor(context: BackendContext, servers: LdapServers, base: string) {
    this.#servers = servers;
    this.#withTable = <T>(work: (table: SharedTable) => Promise<T>): Promise<T> =>
      servers.run((session) => work(new SharedTable(session, base)));
    this.#allocator = new SharedAllocator(context, this.#withTable);
  }

  async sidsToIds(requests: readonly SidRequest[], { allocate }: { allocate: boolean }): Promise<IdAnswer[]> {
    const answers = answersIn(await this.#withTable((table) => table.bySids(requests.map(({ sid }) => sid))));
    return Promise.all(
      requests.map(({ sid, kind }) => {
        const answer = answers.get(sid) ?? absent;
        return answer === absent && allocate && kind ? this.#allocator.map(sid, typeOfKind(kind)) : answer;
      }),
    );
  }

  async idsToSids(ids: readonly IdQuery[]): Promise<Lookup<Sid>[]> {
    const mappings = await this.#withTable((table) => table.byIds(ids));
    return ids.map(({ type, id }) => foundOrAbsent(mappings.find((one) => one.type === type && one.id === id)?.sid));
  }

  allocateId(type: IdQuery["type"]): Promise<Lookup<number> | Unmapped> {
    return this.#allocator.allocateId(type);
  }

  used(): number | undefined {
    return this.#allocator.used();
  }

  close(): void {
    this.#servers.close();
  }
}
