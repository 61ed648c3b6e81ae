import type { SessionKeys, Validation } from "./validation.js";

/** A challenge that this host gave a client, and the client's responses to it. */
export interface NtlmRequest {
  /** As the client sent them, since an NTLMv2 response covers both. */
  readonly user: string;
  readonly domain: string;
  readonly workstation: string;
  /** Eight bytes. */
  readonly challenge: Buffer;
  readonly ntResponse: Buffer;
  readonly lmResponse: Buffer;
  /** `ParameterControl` of [MS-NRPC] 2.2.1.4.15. 0x820 lets computers log on; 0x10000 allows MSCHAPv2. */
  readonly parameters: number;
}

export type NtlmResult =
  | { readonly kind: "accepted"; readonly validation: Validation; readonly keys: SessionKeys }
  /** `status` is an NTSTATUS. Unless the refusal is authoritative, a caller may try its own accounts. */
  | { readonly kind: "refused"; readonly status: number; readonly authoritative: boolean }
  | { readonly kind: "unavailable"; readonly cause: Error };

/** Passes NTLM responses to a controller of the joined domain. It applies no rule of this host. No call rejects. */
export interface Ntlm {
  logon(request: NtlmRequest): Promise<NtlmResult>;
  close(): void;
}
