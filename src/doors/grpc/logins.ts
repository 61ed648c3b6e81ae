import type * as api from "../../client/api.generated.js";
import type { Caller } from "../../identity/caller.js";
import type { LoginRequest } from "../../login/login.js";
import { reasonOfStatus, verdict } from "../../login/verdict.js";
import { describeStatus } from "../../netlogon/nt-status.js";
import { describeLogin } from "../../report/login-result.js";
import { badRequest, required, requireRootCaller } from "./errors.js";
import type { Handlers } from "./handler.js";
import { batchFrom, nameFrom } from "./requests.js";

/** `ParameterControl` of [MS-NRPC] 2.2.1.4.15. */
const ALLOW_COMPUTERS = 0x820;
const ALLOW_MSCHAPV2 = 0x1_0000;
const CHALLENGE_BYTES = 8;

function requestFrom(message: api.Login | api.PasswordChange, caller: Caller): LoginRequest {
  return {
    caller,
    user: nameFrom(message.user),
    service: nameFrom(message.service) || "api",
    remoteHost: nameFrom(message.remoteHost) || undefined,
    requiredGroups: "requiredGroups" in message ? batchFrom(message.requiredGroups, nameFrom) : [],
  };
}

export const logins: Handlers<api.LoginsService> = {
  async authenticate(message, { services: { login }, caller }): Promise<api.LoginResult> {
    const { cachedLogin, ticketCacheType, password } = message;
    const request = {
      ...requestFrom(message, caller),
      cachedLogin,
      ticketCacheType: nameFrom(ticketCacheType) || undefined,
    };
    return describeLogin(await login.authenticate(request, password));
  },

  async checkAccount(message, { services: { login }, caller }): Promise<api.LoginResult> {
    return describeLogin(await login.checkAccount(requestFrom(message, caller)));
  },

  async authenticateNtlm(message, { services: { login, ntlm }, caller }): Promise<api.LoginResult> {
    requireRootCaller(caller);
    if (message.challenge.length !== CHALLENGE_BYTES) throw badRequest(`A challenge has ${CHALLENGE_BYTES} bytes.`);
    const request = requestFrom(message, caller);
    const result = await ntlm.logon({
      ...message,
      domain: nameFrom(message.domain),
      workstation: nameFrom(message.workstation),
      parameters: ALLOW_COMPUTERS | (message.allowMschapv2 ? ALLOW_MSCHAPV2 : 0),
    });
    if (result.kind === "accepted") {
      const admitted = describeLogin(await login.admit(request, result.validation));
      return admitted.ok ? { ...admitted, sessionKey: result.keys.userSessionKey } : admitted;
    }
    const refusal =
      result.kind === "unavailable"
        ? verdict("unavailable", result.cause.message)
        : {
            ...verdict(reasonOfStatus(result.status) ?? "wrong-password", describeStatus(result.status).name),
            ntStatus: result.status,
          };
    login.auditRefusal(request, `${message.domain}\\${message.user}`, refusal.ntStatus);
    return describeLogin(refusal);
  },

  async changePassword(message, { services: { login }, caller }): Promise<api.LoginResult> {
    return describeLogin(
      await login.changePassword(requestFrom(message, caller), message.oldPassword, message.newPassword),
    );
  },

  async logoff(message, { services: { login }, caller }): Promise<api.LoginResult> {
    return describeLogin(await login.closeSession(requestFrom(message, caller)));
  },

  async getSshKeys({ name }, { services: { login }, caller }): Promise<api.SshKeys> {
    return { keys: required(await login.sshKeys(caller, nameFrom(name)), "user") };
  },
};
