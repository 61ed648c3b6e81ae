import { choice, flag } from "../option.js";

export const winbindSocketOptions = {
  winbindSocket: choice(
    "sidbridge:winbind socket",
    "auto",
    ["auto", "yes", "no"],
    "Whether to answer Samba's programs on winbindd's sockets. `auto`: where smbd, winbindd or ntlm_auth is installed.",
    { true: "yes", on: "yes", 1: "yes", false: "no", off: "no", 0: "no" },
  ),
  winbindInterface: choice(
    "sidbridge:winbind interface",
    "auto",
    ["auto", "32", "33"],
    "The version of winbindd's protocol: 32 for Samba 4.17 to 4.21, 33 from 4.22. `auto`: that of the installed Samba.",
  ),
  ntlm: flag("sidbridge:ntlm", true, "Whether NTLM and MSCHAPv2 responses are passed to a controller, or all refused."),
};
