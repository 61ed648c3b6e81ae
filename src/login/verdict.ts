/** Linux-PAM's return codes. */
export const PamCode = {
  success: 0,
  systemError: 4,
  permissionDenied: 6,
  authError: 7,
  unavailable: 9,
  userUnknown: 10,
  maxTries: 11,
  newPasswordRequired: 12,
  accountExpired: 13,
  sessionError: 14,
  passwordError: 20,
  passwordExpired: 27,
} as const;

const ASK = "Ask your administrator.";

/** Each way that a login can end: its NTSTATUS, its PAM code, and what the user is told. */
const REASONS = {
  ok: [0, PamCode.success],
  "unknown-user": [0xc000_0064, PamCode.userUnknown],
  "wrong-password": [0xc000_006d, PamCode.authError],
  disabled: [0xc000_0072, PamCode.accountExpired, `Your account is disabled. ${ASK}`],
  expired: [0xc000_0193, PamCode.accountExpired, `Your account has expired. ${ASK}`],
  locked: [0xc000_0234, PamCode.maxTries, `Your account has been locked. ${ASK}`],
  "logon-hours": [0xc000_006f, PamCode.permissionDenied, "You are not allowed to log on at this time."],
  workstation: [0xc000_0070, PamCode.permissionDenied, "You are not allowed to log on from this workstation."],
  restricted: [0xc000_006e, PamCode.permissionDenied, `The domain does not allow your account this logon. ${ASK}`],
  "not-in-group": [0xc000_006d, PamCode.authError, "You are not in a group that may log on here."],
  "denied-group": [0xc000_006d, PamCode.authError, "You are in a group that may not log on here."],
  "untrusted-domain": [0xc000_018c, PamCode.permissionDenied, "This host does not accept logons from your domain."],
  "password-expired": [0xc000_0071, PamCode.passwordExpired, "Your password has expired."],
  "password-must-change": [0xc000_0224, PamCode.newPasswordRequired, "You need to change your password now."],
  "password-refused": [0xc000_006c, PamCode.passwordError, "The domain refused the new password."],
  unavailable: [0xc000_005e, PamCode.unavailable, "No domain controller can be reached. Try again later."],
  "offline-locked": [
    0xc000_0234,
    PamCode.maxTries,
    "Too many wrong passwords while no domain controller can be reached. Try again later.",
  ],
  "clock-skew": [0xc000_0133, PamCode.unavailable, `This host's clock differs too much from the domain's. ${ASK}`],
  unverified: [0xc000_018d, PamCode.unavailable, `This host cannot verify the domain controller's answer. ${ASK}`],
  "not-permitted": [0xc000_0022, PamCode.permissionDenied, "Only root may do this for another user."],
  "rate-limited": [0xc000_0022, PamCode.maxTries, "Too many attempts. Wait a minute and try again."],
  "no-home": [0xc000_0001, PamCode.sessionError, `Your home directory could not be created. ${ASK}`],
  failed: [0xc000_00e5, PamCode.systemError, `The logon failed because of a fault on this host. ${ASK}`],
} as const satisfies Record<string, readonly [number, number, string?]>;

export type Reason = keyof typeof REASONS;

export interface Verdict {
  /** Stable, for programs and the audit line. */
  readonly reason: Reason;
  readonly ntStatus: number;
  readonly pamCode: number;
  /** For the user: errors unless the reason is `ok`, and notices if it is. */
  readonly messages: readonly string[];
  /** For the administrator: the rule or fault that decided. */
  readonly detail: string;
}

export function verdict(reason: Reason, detail: string, ...more: string[]): Verdict {
  const [ntStatus, pamCode, ...words] = REASONS[reason];
  return { reason, ntStatus, pamCode, messages: [...words, ...more], detail };
}

/** The first reason with this NTSTATUS. */
export function reasonOfStatus(ntStatus: number | undefined): Reason | undefined {
  return (Object.keys(REASONS) as Reason[]).find((reason) => REASONS[reason][0] === ntStatus);
}

export function needsNewPassword({ reason }: Pick<Verdict, "reason">): boolean {
  return reason === "password-expired" || reason === "password-must-change";
}
