export interface CallOptions {
  /** The deadline of this call, in place of the client's. */
  readonly timeoutMs?: number;
}

/** A field that the request leaves out is empty, zero or false. Rejects with a `SidbridgeError`. */
export type Unary<Request, Response> = (request?: Partial<Request>, options?: CallOptions) => Promise<Response>;

/** Leaving the loop early cancels the call. */
export type Streamed<Request, Response> = (
  request?: Partial<Request>,
  options?: CallOptions,
) => AsyncIterable<Response>;
