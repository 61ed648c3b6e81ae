import { endianness } from "node:os";

/** A value at a fixed offset of a C structure, in the host's byte order. */
export interface Field<T> {
  read(bytes: Buffer): T;
  write(bytes: Buffer, value: T): void;
}

export type Layout = Readonly<Record<string, Field<unknown>>>;
export type Values<L extends Layout> = { readonly [Name in keyof L]: ReturnType<L[Name]["read"]> };

const LITTLE = endianness() === "LE";
const NEVER = 910_692_730_085;

export function unsigned(offset: number, size: 1 | 2 | 4 = 4): Field<number> {
  return {
    read: (bytes: Buffer): number => (LITTLE ? bytes.readUIntLE(offset, size) : bytes.readUIntBE(offset, size)),
    write: (bytes: Buffer, value: number): number =>
      LITTLE ? bytes.writeUIntLE(value, offset, size) : bytes.writeUIntBE(value, offset, size),
  };
}

export function signed64(offset: number): Field<number> {
  return {
    read: (bytes: Buffer): number => Number(LITTLE ? bytes.readBigInt64LE(offset) : bytes.readBigInt64BE(offset)),
    write: (bytes: Buffer, value: number): number =>
      LITTLE ? bytes.writeBigInt64LE(BigInt(value), offset) : bytes.writeBigInt64BE(BigInt(value), offset),
  };
}

/** Milliseconds since 1970, sent as seconds. Infinity is sent as Windows' "never". */
export function time(offset: number): Field<number> {
  const seconds = signed64(offset);
  return {
    read: (bytes: Buffer): number => 1000 * seconds.read(bytes),
    write: (bytes: Buffer, ms: number): void => seconds.write(bytes, Math.min(Math.floor(ms / 1000), NEVER)),
  };
}

export function boolean(offset: number): Field<boolean> {
  return {
    read: (bytes: Buffer): boolean => bytes[offset] !== 0,
    write: (bytes: Buffer, value: boolean): number => bytes.writeUInt8(Number(value), offset),
  };
}

export function binary(offset: number, size: number): Field<Buffer> {
  return {
    read: (bytes: Buffer): Buffer => bytes.subarray(offset, offset + size),
    write: (bytes: Buffer, value: Buffer): number => value.copy(bytes, offset, 0, size),
  };
}

/** The text before the first NUL. */
export function cString(bytes: Buffer): string {
  const end = bytes.indexOf(0);
  return bytes.toString("utf8", 0, end < 0 ? bytes.length : end);
}

/** UTF-8 that ends in a NUL. What does not fit is cut, between characters. */
export function text(offset: number, size = 256): Field<string> {
  return {
    read: (bytes: Buffer): string => cString(bytes.subarray(offset, offset + size - 1)),
    write: (bytes: Buffer, value: string): number => bytes.write(value, offset, size - 1),
  };
}

export function decode<L extends Layout>(layout: L, bytes: Buffer): Values<L> {
  const values: Record<string, unknown> = {};
  for (const name in layout) values[name] = layout[name]?.read(bytes);
  return values as Values<L>;
}

/** Fills zeroed bytes. A field without a value stays zero. */
export function encode<L extends Layout>(layout: L, values: Partial<Values<L>>, bytes: Buffer): Buffer {
  for (const name in layout) {
    const value = values[name];
    if (value !== undefined) layout[name]?.write(bytes, value);
  }
  return bytes;
}
