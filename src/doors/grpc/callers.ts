import { ResponderBuilder, ServerInterceptingCall, type ServerInterceptor, ServerListenerBuilder } from "@grpc/grpc-js";
import { LIMITS } from "../limits.js";
import type { Connection } from "../listener.js";

/**
 * Ties each call to its connection. grpc-js tells a handler only the peer's address, which a Unix socket lacks, so
 * each socket is given a made-up one. Nothing that a client sends has a part in it.
 */
export class Callers {
  readonly #byPeer = new Map<string, Connection>();
  readonly #openCalls = new Map<number, number>();
  #openCallsInAll = 0;
  #serial = 0;

  add(connection: Connection): void {
    const peer = `connection-${++this.#serial}`;
    Object.defineProperty(connection.socket, "remoteAddress", { value: peer });
    this.#byPeer.set(peer, connection);
    connection.socket.once("close", () => this.#byPeer.delete(peer));
  }

  /** Undefined once the connection has closed. */
  of(call: { getPeer(): string }): Connection | undefined {
    return this.#byPeer.get(call.getPeer());
  }

  /** Counts a call from its first byte to its last, since both a request and an unread answer take memory. */
  readonly interceptor: ServerInterceptor = (_method, call) => {
    const connection = this.of(call);
    if (!connection || connection.caller.uid === 0) return new ServerInterceptingCall(call);
    const { uid } = connection.caller;
    const open = this.#count(uid, 1);
    const crowded = this.#openCallsInAll > LIMITS.calls && open > 1;
    if (crowded || open > LIMITS.callsPerUser) {
      // Refusing the call alone would let the client send the next at once, and keep the daemon busy refusing.
      connection.warn({}, "closed a connection: this user has too many calls open");
      setImmediate(() => connection.socket.destroy());
    }
    let ended = false;
    // Despite its name, this is called however the call ends.
    const listener = new ServerListenerBuilder().withOnCancel(() => {
      if (!ended) this.#count(uid, -1);
      ended = true;
    });
    return new ServerInterceptingCall(call, new ResponderBuilder().withStart((next) => next(listener.build())).build());
  };

  #count(uid: number, change: number): number {
    const open = (this.#openCalls.get(uid) ?? 0) + change;
    if (open === 0) this.#openCalls.delete(uid);
    else this.#openCalls.set(uid, open);
    this.#openCallsInAll += change;
    return open;
  }
}
