import {
  gateLayout,
  type Layout,
  readAddress,
  readField,
  segmentLayout,
  toDwords,
  writeField,
} from './descriptor-layout.ts';
import { fitting } from './numbers.ts';

/** How a table is read: in long mode, system descriptors take 16 bytes. */
export type Mode = 'protected' | 'long';

interface Common {
  readonly type: number;
  readonly s: number;
  readonly dpl: number;
  readonly p: number;
  /** Whether the descriptor takes 16 bytes. */
  readonly wide: boolean;
  /** The last dword of a 16-byte descriptor. */
  readonly reserved: number;
}

export interface Segment extends Common {
  readonly kind: 'null' | 'code' | 'data' | 'tss' | 'ldt' | 'reserved';
  readonly base: bigint;
  /** The 20-bit field, before G scales it. */
  readonly limit: number;
  readonly avl: number;
  readonly l: number;
  readonly db: number;
  readonly g: number;
}

export interface Gate extends Common {
  readonly kind: 'call-gate' | 'task-gate' | 'interrupt-gate' | 'trap-gate';
  readonly offset: bigint;
  readonly target: number;
  /** A call gate's parameter count, or an interrupt gate's IST index, with the reserved bits above it. */
  readonly count: number;
}

export type Descriptor = Segment | Gate;

type SystemKinds = Readonly<Record<number, Descriptor['kind']>>;
const wideKinds: SystemKinds = {
  2: 'ldt',
  9: 'tss',
  11: 'tss',
  12: 'call-gate',
  14: 'interrupt-gate',
  15: 'trap-gate',
};
const systemKinds: Record<Mode, SystemKinds> = {
  long: wideKinds,
  protected: { ...wideKinds, 1: 'tss', 3: 'tss', 4: 'call-gate', 5: 'task-gate', 6: 'interrupt-gate', 7: 'trap-gate' },
};

/** Decodes any quadword without loss. `next` is read only for a 16-byte descriptor. */
export function decode(quad: bigint, mode: Mode = 'protected', next = 0n): Descriptor {
  const low = toDwords(quad, 0n);
  const type = readField(low, segmentLayout.type);
  const s = readField(low, segmentLayout.s);
  const dpl = readField(low, segmentLayout.dpl);
  const p = readField(low, segmentLayout.p);
  const wide = mode === 'long' && s === 0 && type in wideKinds;
  const dwords = wide ? toDwords(quad, next) : low;
  const reserved = readField(dwords, segmentLayout.reserved);
  const segmentKind = type & 8 ? 'code' : 'data';
  const kind = quad === 0n ? 'null' : s ? segmentKind : (systemKinds[mode][type] ?? 'reserved');
  if (kind === 'call-gate' || kind === 'task-gate' || kind === 'interrupt-gate' || kind === 'trap-gate') {
    const offset = readAddress(dwords, gateLayout.offset);
    const target = readField(dwords, gateLayout.target);
    return { kind, type, s, dpl, p, wide, reserved, offset, target, count: readField(dwords, gateLayout.count) };
  }
  const base = readAddress(dwords, segmentLayout.base);
  const limit = readField(dwords, segmentLayout.limit);
  const avl = readField(dwords, segmentLayout.avl);
  const l = readField(dwords, segmentLayout.l);
  const db = readField(dwords, segmentLayout.db);
  return { kind, type, s, dpl, p, wide, reserved, base, limit, avl, l, db, g: readField(dwords, segmentLayout.g) };
}

/** One quadword, or two for a 16-byte descriptor. A field that does not fit is refused. */
export function encode(descriptor: Descriptor): bigint[] {
  const size = descriptor.wide ? 128 : 64;
  let value = 0n;
  for (const [name, runs] of Object.entries(layoutOf(descriptor))) {
    const width = runs.reduce((sum, run) => (run.from < size ? sum + run.width : sum), 0);
    value = writeField(value, runs, fitting(name, fieldOf(descriptor, name), width));
  }
  return descriptor.wide ? [BigInt.asUintN(64, value), value >> 64n] : [value];
}

export function layoutOf(descriptor: Descriptor): Layout {
  return isGate(descriptor) ? gateLayout : segmentLayout;
}

/** The value of a field that `layoutOf` names. */
export function fieldOf(descriptor: Descriptor, name: string): number | bigint {
  return (descriptor as unknown as Record<string, number | bigint>)[name] ?? 0;
}

export function isGate(descriptor: Descriptor): descriptor is Gate {
  return 'target' in descriptor;
}

type Code = Segment & { readonly kind: 'code' };
type Data = Segment & { readonly kind: 'data' };

export const isCode = (d: Descriptor): d is Code => d.kind === 'code';
export const isData = (d: Descriptor): d is Data => d.kind === 'data';
export const isConforming = (d: Descriptor): boolean => isCode(d) && (d.type & 4) !== 0;
export const isExpandDown = (d: Descriptor): boolean => isData(d) && (d.type & 4) !== 0;
export const isWritable = (d: Descriptor): boolean => isData(d) && (d.type & 2) !== 0;
export const isReadable = (d: Descriptor): boolean => isData(d) || (isCode(d) && (d.type & 2) !== 0);
export const isAccessed = (d: Descriptor): boolean => d.s === 1 && (d.type & 1) !== 0;
export const isBusy = (d: Descriptor): boolean => d.kind === 'tss' && (d.type & 2) !== 0;

/** The limit in bytes, as the CPU caches it. */
export function byteLimit(segment: Segment): number {
  return segment.g ? segment.limit * 0x1000 + 0xfff : segment.limit;
}

/** The operand size of code, the stack size of data, or the format of a TSS or gate. */
export function bitsOf(descriptor: Descriptor): 16 | 32 | 64 {
  if (descriptor.wide || (isCode(descriptor) && descriptor.l)) return 64;
  if (isCode(descriptor) || isData(descriptor)) return descriptor.db ? 32 : 16;
  return descriptor.type & 8 ? 32 : 16;
}
