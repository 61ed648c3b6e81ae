/** Who is at the other end of a socket, as the kernel reports it. */
export interface Caller {
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
}
