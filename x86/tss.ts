import { FieldError } from '../errors/errors.ts';
import { fitting, range, readNumber, writeNumber } from './numbers.ts';

export type TssBits = 16 | 32 | 64;
type TssLayout = Readonly<Record<string, readonly [offset: number, size: number]>>;

/** Fields at a fixed stride; a name in `narrow` holds a selector, in the low word of its slot. */
function row(start: number, stride: number, names: string): TssLayout {
  const narrow = /^(link|ldt|[cdefgs]s|ss\d)$/;
  return Object.fromEntries(
    names.split(' ').map((name, index) => [name, [start + index * stride, narrow.test(name) ? 2 : stride]]),
  );
}

export const tssLayouts: Readonly<Record<TssBits, TssLayout>> = {
  16: row(0, 2, 'link sp0 ss0 sp1 ss1 sp2 ss2 ip flags ax cx dx bx sp bp si di es cs ss ds ldt'),
  32: {
    ...row(
      0,
      4,
      'link esp0 ss0 esp1 ss1 esp2 ss2 cr3 eip eflags eax ecx edx ebx esp ebp esi edi es cs ss ds fs gs ldt',
    ),
    trap: [0x64, 2],
    ioMapBase: [0x66, 2],
  },
  64: { ...row(4, 8, 'rsp0 rsp1 rsp2'), ...row(0x24, 8, 'ist1 ist2 ist3 ist4 ist5 ist6 ist7'), ioMapBase: [0x66, 2] },
};

export const tssSize = (bits: TssBits): number => (bits === 16 ? 0x2c : 0x68);
export const IO_BITMAP_BYTES = 0x2000;

/** The name of the field that holds a ring's stack pointer. */
export function stackField(bits: TssBits, ring: number): string {
  return `${{ 16: 'sp', 32: 'esp', 64: 'rsp' }[bits]}${ring}`;
}

export interface TssContents {
  /** By the manual's names in lower case: `rsp0`, `ist1`, `esp0`, `ss0`, `ioMapBase`. */
  readonly fields?: Readonly<Record<string, number | bigint>>;
  /** Ports that any ring may use. Giving them adds an I/O bitmap that denies all others. */
  readonly ioPorts?: readonly number[];
}

export function encodeTss(bits: TssBits, { fields = {}, ioPorts }: TssContents): Uint8Array {
  if (ioPorts && bits === 16) throw new FieldError('ioPorts', 'ioPorts: a 16-bit TSS has no I/O bitmap');
  const ports = ioPorts?.map((port) => Number(fitting('port', port, 16)));
  const mapBase = Number(fitting('ioMapBase', fields.ioMapBase ?? tssSize(bits), 16));
  if (ports && mapBase < tssSize(bits))
    throw new FieldError('ioMapBase', `ioMapBase ${mapBase} puts the I/O bitmap inside the TSS`);
  // The CPU reads two bytes for each port, so the bitmap ends in one more byte of ones.
  const bytes = new Uint8Array(ports ? mapBase + (ports.reduce((a, b) => Math.max(a, b), 0) >> 3) + 2 : tssSize(bits));
  if (ports) bytes.fill(0xff, mapBase);
  for (const port of ports ?? [])
    bytes[mapBase + (port >> 3)] = (bytes[mapBase + (port >> 3)] ?? 0) & ~(1 << (port & 7));
  writeTssFields(bits, bytes, bits === 16 ? fields : { ...fields, ioMapBase: mapBase });
  return bytes;
}

export function writeTssFields(bits: TssBits, bytes: Uint8Array, fields: NonNullable<TssContents['fields']>): void {
  for (const [name, value] of Object.entries(fields)) {
    const place = Object.hasOwn(tssLayouts[bits], name) ? tssLayouts[bits][name] : undefined;
    if (!place) {
      throw new FieldError(
        name,
        `a ${bits}-bit TSS has no field ${name}; it has ${Object.keys(tssLayouts[bits]).join(', ')}`,
      );
    }
    writeNumber(bytes, place[0], place[1], fitting(name, value, place[1] * 8));
  }
}

export function tssField(bits: TssBits, bytes: Uint8Array, name: string): bigint {
  const place = tssLayouts[bits][name];
  return place ? readNumber(bytes, place[0], place[1]) : 0n;
}

export function decodeTss(bits: TssBits, bytes: Uint8Array): Record<string, bigint> {
  return Object.fromEntries(Object.keys(tssLayouts[bits]).map((name) => [name, tssField(bits, bytes, name)]));
}

/** The fields that say where an interrupt's stack is. */
export function stackFields(bits: TssBits): string[] {
  const rings = range(3).map((ring) => stackField(bits, ring));
  return bits === 64 ? [...rings, ...range(7).map((slot) => `ist${slot + 1}`)] : rings;
}

/** The ports that the I/O bitmap opens. The CPU reads two of its bytes at a time, so both must lie within the limit. */
export function openPorts(bits: TssBits, bytes: Uint8Array, limit: number): number[] {
  if (bits === 16 || limit < tssSize(bits) - 1) return [];
  const base = Number(tssField(bits, bytes, 'ioMapBase'));
  const length = Math.max(0, Math.min(IO_BITMAP_BYTES, Math.min(limit, bytes.length - 1) - base));
  return range(8 * length).filter((port) => !(((bytes[base + (port >> 3)] ?? 0xff) >> (port & 7)) & 1));
}
