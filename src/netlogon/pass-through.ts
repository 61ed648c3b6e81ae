import type { Controller, Controllers, RunOptions } from "../directory/controllers.js";
import { ControllerFailure } from "../directory/errors.js";
import { errorCode, SidbridgeError, toError } from "../identity/errors.js";
import { unavailable } from "../identity/lookup.js";
import { foldAscii } from "../identity/names.js";
import type { Log } from "../log/log.js";
import { type Membership, passwordsToTry } from "../membership/membership.js";
import { SingleFlight } from "../util/single-flight.js";
import { networkLogon } from "./calls.js";
import { ENDPOINT_MAPPER_PORT } from "./endpoint-mapper.js";
import { Lanes } from "./lanes.js";
import { describeStatus, NtStatus } from "./nt-status.js";
import type { Ntlm, NtlmPasswordChange, NtlmRefusal, NtlmRequest, NtlmResult, NtlmVerdict } from "./ntlm.js";
import { relayPasswordChange } from "./password-relay.js";
import { type ChannelSettings, SecureChannel } from "./secure-channel.js";

export interface PassThroughDependencies {
  readonly settings: { readonly ntlm: boolean };
  readonly controllers: Pick<Controllers, "run" | "status">;
  readonly membership: Pick<Membership, "account">;
  readonly ntHash: (password: string) => Buffer;
  readonly log: Log;
  /** Where a controller's endpoint mapper listens, if not on the standard port. */
  readonly mapperPort?: number;
}

const OWN_LANE = "";
/** Above the sum of the RPC deadlines, which name the step that failed. */
const CONTROLLER_TIMEOUT_MS = 30_000;
const BLOCKED: NtlmRefusal = { kind: "refused", status: NtStatus.NTLM_BLOCKED, authoritative: true };
/** These speak of the channel, not of the user. */
const CHANNEL_STATUSES = new Set<number>([NtStatus.ACCESS_DENIED, NtStatus.NETLOGON_NOT_STARTED]);

/** A trusted domain is slow to answer our controller, which is no reason to leave that controller. */
class SlowTrust extends SidbridgeError {}

async function logOn(
  channel: SecureChannel,
  lane: string,
  request: NtlmRequest,
  signal: AbortSignal,
): Promise<NtlmVerdict> {
  const verdict = await channel.call(lane, networkLogon(channel.ends, request), signal).catch((cause: unknown) => {
    if (lane === OWN_LANE || signal.aborted || errorCode(cause) !== "timeout") throw cause;
    throw new SlowTrust("trust-timeout", `no controller of ${lane} answered an NTLM logon in time`, { cause });
  });
  if (verdict.kind === "refused" && CHANNEL_STATUSES.has(verdict.status)) {
    throw new SidbridgeError("netlogon-refused", `it answered ${describeStatus(verdict.status).name}`);
  }
  return verdict;
}

class PassThrough implements Ntlm {
  readonly #with: PassThroughDependencies;
  readonly #lanes = new Lanes();
  readonly #channels = new Map<string, SecureChannel>();
  // A controller keeps one session key for each computer, so two negotiations at once would undo each other.
  readonly #establishing = new SingleFlight<SecureChannel>();
  #closed = false;

  constructor(dependencies: PassThroughDependencies) {
    this.#with = dependencies;
  }

  async logon(request: NtlmRequest): Promise<NtlmResult> {
    if (!this.#with.settings.ntlm) return BLOCKED;
    if (foldAscii(request.domain) === foldAscii(this.#with.membership.account().netbiosName)) {
      return { kind: "refused", status: NtStatus.NO_SUCH_USER, authoritative: true };
    }
    const lane = this.#laneOf(request);
    const ask = (channel: SecureChannel, signal: AbortSignal): Promise<NtlmVerdict> =>
      logOn(channel, lane, request, signal);
    return this.#lanes
      .run(lane, () => this.#onController((controller, signal) => this.#withChannel(controller, lane, signal, ask)))
      .catch(unavailable);
  }

  async changePassword(change: NtlmPasswordChange): ReturnType<Ntlm["changePassword"]> {
    if (!this.#with.settings.ntlm) return BLOCKED;
    try {
      const status = await this.#onController(
        (controller, signal) => relayPasswordChange(this.#settingsFor(controller), change, signal),
        { writable: true },
      );
      return status === NtStatus.OK ? { kind: "changed" } : { kind: "refused", status, authoritative: true };
    } catch (cause) {
      return unavailable(cause);
    }
  }

  close(): void {
    this.#closed = true;
    for (const channel of this.#channels.values()) channel.close();
    this.#channels.clear();
  }

  /** Each trusted domain has a lane, so that a logon which waits for one holds up no other domain's users. */
  #laneOf({ domain, user }: NtlmRequest): string {
    const named = foldAscii(domain || user.slice(user.lastIndexOf("@") + 1));
    const trusted = this.#with.controllers
      .status()
      .find(({ domain }) => domain.trust && (foldAscii(domain.name) === named || domain.dnsName === named));
    return trusted?.domain.name ?? OWN_LANE;
  }

  /** Whatever goes wrong with one controller's RPC, the next one may do better. */
  #onController<T>(
    work: (controller: Controller, signal: AbortSignal) => Promise<T>,
    options?: RunOptions,
  ): Promise<T> {
    const { controllers, membership } = this.#with;
    const attempt = (controller: Controller, signal: AbortSignal): Promise<T> =>
      work(controller, signal).catch((cause: unknown) => {
        if (cause instanceof SlowTrust || this.#closed) throw cause;
        throw new ControllerFailure(`RPC to ${controller.host} failed: ${toError(cause).message}`, { cause });
      });
    return controllers.run(membership.account().domain, attempt, { timeoutMs: CONTROLLER_TIMEOUT_MS, ...options });
  }

  /** A kept channel goes stale when the controller restarts or another program negotiates as this host. */
  async #withChannel<T>(
    controller: Controller,
    lane: string,
    signal: AbortSignal,
    work: (channel: SecureChannel, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const kept = this.#channels.get(controller.address);
    const channel =
      kept ?? (await this.#establishing.run(controller.address, () => this.#establish(controller, lane, signal)));
    try {
      return await work(channel, signal);
    } catch (error) {
      if (error instanceof SlowTrust) throw error;
      channel.close();
      if (this.#channels.get(controller.address) === channel) this.#channels.delete(controller.address);
      if (kept === undefined || signal.aborted) throw error;
      return this.#withChannel(controller, lane, signal, work);
    }
  }

  async #establish(controller: Controller, lane: string, signal: AbortSignal): Promise<SecureChannel> {
    const channel = await SecureChannel.establish(this.#settingsFor(controller), lane, signal);
    if (this.#closed) channel.close();
    else this.#channels.set(controller.address, channel);
    this.#with.log.debug({ controller: controller.host }, "opened the NETLOGON secure channel");
    return channel;
  }

  #settingsFor({ host, address }: Controller): ChannelSettings {
    const { membership, ntHash, mapperPort = ENDPOINT_MAPPER_PORT } = this.#with;
    const { domain, netbiosName, passwords } = membership.account();
    const hashes = passwordsToTry(passwords).map((password) => ntHash(password));
    return { host, mapper: { address, port: mapperPort }, domain: domain.name, computer: netbiosName, hashes };
  }
}

/** Opens no connection until the first request. */
export function createNtlm(dependencies: PassThroughDependencies): Ntlm {
  return new PassThrough(dependencies);
}
