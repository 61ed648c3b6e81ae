export const GOOD_STATE = {
  disabled: false,
  locked: false,
  workstations: [],
  password: "good",
  passwordLastSet: 1000,
  sshKeys: [],
};

/** For `assert.throws` and `assert.rejects`. */
export function refusedAs(reason: string) {
  return (error) => error.verdict?.reason === reason;
}
