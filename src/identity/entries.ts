import type { Sid } from "./sid.js";

/** One line of `getent passwd`. No field holds a colon, a control character or more than 255 bytes. */
export interface PasswdEntry {
  readonly sid: Sid;
  readonly name: string;
  readonly uid: number;
  readonly gid: number;
  readonly gecos: string;
  readonly home: string;
  readonly shell: string;
}

/** One line of `getent group`. */
export interface GroupEntry {
  readonly sid: Sid;
  readonly name: string;
  readonly gid: number;
  readonly members: readonly string[];
}
