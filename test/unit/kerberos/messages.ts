/** Just enough DER to write a KDC's refusals. */
export function der(tag: number, ...parts: Buffer[]) {
  const content = Buffer.concat(parts);
  const length = content.length < 0x80 ? [content.length] : [0x82, content.length >> 8, content.length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...length]), content]);
}

export function int(value: number) {
  return der(2, Buffer.from([value >> 8, value & 0xff]));
}

export function sequence(members: Record<number, Buffer | undefined>) {
  return der(0x30, ...Object.entries(members).flatMap(([tag, value]) => (value ? der(0xa0 + Number(tag), value) : [])));
}

export function u32(value: number, order: "BE" | "LE") {
  const bytes = Buffer.alloc(4);
  bytes[`writeUInt32${order}`](value);
  return bytes;
}

export function keyOffer(enctype: number, salt: string, iterations?: number) {
  const parameters = iterations === undefined ? undefined : der(4, u32(iterations, "BE"));
  return sequence({ 0: int(enctype), 1: der(0x1b, Buffer.from(salt)), 2: parameters });
}

export function preauthData(...offers: Buffer[]) {
  return der(0x30, sequence({ 1: int(19), 2: der(4, der(0x30, ...offers)) }));
}

export function statusData(ntStatus: number) {
  return sequence({ 1: int(3), 2: der(4, u32(ntStatus, "LE"), u32(0, "LE"), u32(1, "LE")) });
}

export function kdcError(code: number, data?: Buffer, realm?: string) {
  const now = Buffer.from(new Date().toISOString().replace(/[-:T]|\.\d+/g, ""));
  const clientRealm = realm === undefined ? undefined : der(0x1b, Buffer.from(realm));
  return der(0x7e, sequence({ 4: der(0x18, now), 6: int(code), 7: clientRealm, 12: data && der(4, data) }));
}

export const PREAUTH_REQUIRED = kdcError(25, preauthData(keyOffer(18, "CORP.TESTalice")));
