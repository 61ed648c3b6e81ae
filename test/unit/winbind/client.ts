import { connect, type Socket } from "node:net";
import { encode, type Layout } from "../../../src/doors/winbind/layout.js";
import { REPLY_SIZE, REQUEST_SIZE, Reply, Request, Result } from "../../../src/doors/winbind/structures.js";

export interface Asked {
  layout?: Layout;
  values?: object;
  flags?: number;
  extra?: string | Buffer;
}

export function requestBytes(command: number, { layout = {}, values = {}, flags = 0, extra = "" }: Asked = {}) {
  const header = { length: REQUEST_SIZE, command, flags, extraLength: Buffer.byteLength(extra) };
  const fixed = encode(layout, values, encode(Request.header, header, Buffer.alloc(REQUEST_SIZE)));
  return Buffer.concat([fixed, Buffer.from(extra)]);
}

/** A client of the winbind socket that can also send what libwbclient never would. */
export class RawClient {
  readonly socket: Socket;
  readonly #chunks: AsyncIterator<Buffer>;
  #received = Buffer.alloc(0);

  constructor(path: string) {
    this.socket = connect(path).on("error", () => {});
    this.#chunks = this.socket[Symbol.asyncIterator]();
  }

  /** Undefined when the daemon hangs up. */
  async reply() {
    while (this.#received.length < REPLY_SIZE || this.#received.length < Reply.header.length.read(this.#received)) {
      const chunk = await this.#chunks.next().catch(() => undefined);
      if (!chunk || chunk.done) return undefined;
      this.#received = Buffer.concat([this.#received, chunk.value]);
    }
    const bytes = this.#received.subarray(0, Reply.header.length.read(this.#received));
    this.#received = this.#received.subarray(bytes.length);
    return {
      ok: Reply.header.result.read(bytes) === Result.ok,
      body: bytes.subarray(8),
      extra: bytes.subarray(REPLY_SIZE),
    };
  }

  ask(command: number, asked?: Asked) {
    this.socket.write(requestBytes(command, asked));
    return this.reply();
  }
}
