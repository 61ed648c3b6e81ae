import { absent, type Lookup } from "../../identity/lookup.js";
import type { PosixResolver } from "../../resolver/resolver.js";
import { encodeGroup, encodeGroupList, encodeUser } from "../../snapshot/payloads.js";
import { encodeFrame, Reply, type Request, RequestType } from "./protocol.js";

type Resolve<T> = (name: string) => Promise<Lookup<T>>;

async function byName<T>(request: Request, resolve: Resolve<T>): Promise<Lookup<T>> {
  const name = request.accountName();
  return name === undefined ? absent : resolve(name);
}

function reply<T>(lookup: Lookup<T>, encode: (value: T) => Buffer): Buffer {
  return lookup.kind === "found" ? encodeFrame(Reply.entry, encode(lookup.value)) : encodeFrame(Reply[lookup.kind]);
}

async function* pages<T>(entries: AsyncIterable<readonly T[]>, encode: (entry: T) => Buffer): AsyncGenerator<Buffer> {
  for await (const page of entries) yield Buffer.concat(page.map((entry) => encodeFrame(Reply.entry, encode(entry))));
  yield encodeFrame(Reply.absent);
}

/** Undefined for a request that is not a single lookup. */
export async function answerLookup(request: Request, resolver: PosixResolver): Promise<Buffer | undefined> {
  switch (request.type) {
    case RequestType.userByName:
      return reply(await byName(request, (name) => resolver.userByName(name)), encodeUser);
    case RequestType.userById:
      return reply(await resolver.userById(request.number("id")), encodeUser);
    case RequestType.groupByName:
      return reply(await byName(request, (name) => resolver.groupByName(name)), encodeGroup);
    case RequestType.groupById:
      return reply(await resolver.groupById(request.number("id")), encodeGroup);
    case RequestType.groupList:
      return reply(await byName(request, (name) => resolver.groupList(name)), encodeGroupList);
    default:
      return undefined;
  }
}

/** The reply a page at a time, or undefined for a request that is not a listing. */
export function openListing(request: Request, resolver: PosixResolver): AsyncGenerator<Buffer> | undefined {
  if (request.type === RequestType.allUsers) return pages(resolver.enumerateUsers(), encodeUser);
  if (request.type === RequestType.allGroups) return pages(resolver.enumerateGroups(), encodeGroup);
  return undefined;
}
