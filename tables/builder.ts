import { FieldError, InputError, quoted } from '../errors/errors.ts';
import { checkKeys } from '../errors/known-keys.ts';
import { decode, encode, type Gate, type Mode, type Segment } from '../x86/descriptor.ts';
import { fitting, hex, toBytes } from '../x86/numbers.ts';
import { encodeTss, type TssContents, tssSize } from '../x86/tss.ts';
import { configure, fromQuads, MAX_ENTRIES, type Table, type TableOptions } from './table.ts';

type Ring = 0 | 1 | 2 | 3;

interface EntryOptions {
  readonly dpl?: Ring;
  readonly present?: boolean;
}

interface SegmentOptions extends EntryOptions {
  readonly base?: bigint | number;
  /** The last valid offset in bytes. */
  readonly limit?: number | bigint;
  /** By default bytes, where they can express the limit. */
  readonly granularity?: 'byte' | 'page';
  readonly avl?: boolean;
}

export interface CodeOptions extends SegmentOptions {
  /** By default 64 in a long-mode table, otherwise 32. */
  readonly bits?: 16 | 32 | 64;
  readonly readable?: boolean;
  readonly conforming?: boolean;
  readonly accessed?: boolean;
}

export interface DataOptions extends SegmentOptions {
  readonly bits?: 16 | 32;
  readonly writable?: boolean;
  readonly expandDown?: boolean;
  readonly accessed?: boolean;
}

export interface TssOptions extends SegmentOptions, TssContents {
  readonly bits?: 16 | 32 | 64;
  readonly busy?: boolean;
}

export interface LdtOptions extends SegmentOptions {
  /** The LDT's contents, from its entry 0. */
  readonly entries?: readonly Blueprint[];
}

export interface TaskGateOptions extends EntryOptions {
  /** A selector, or the name of an entry. */
  readonly target: number | string;
}

export interface CallGateOptions extends TaskGateOptions {
  readonly offset: bigint | number;
  readonly bits?: 16 | 32 | 64;
  readonly parameters?: number;
}

const ENTRY_KEYS = ['dpl', 'present'];
const SEGMENT_KEYS = [...ENTRY_KEYS, 'base', 'limit', 'granularity', 'avl'];
const keys = {
  code: [...SEGMENT_KEYS, 'bits', 'readable', 'conforming', 'accessed'],
  data: [...SEGMENT_KEYS, 'bits', 'writable', 'expandDown', 'accessed'],
  tss: [...SEGMENT_KEYS, 'bits', 'busy', 'fields', 'ioPorts'],
  ldt: [...SEGMENT_KEYS, 'entries'],
  taskGate: [...ENTRY_KEYS, 'target'],
  callGate: [...ENTRY_KEYS, 'target', 'offset', 'bits', 'parameters'],
};

/** An entry of a spec may be passed whole. */
const check = (kind: keyof typeof keys, options: object): void =>
  checkKeys(kind, options, keys[kind], ['kind', 'name', 'selector']);

/** An entry that is not in a table yet. Its bytes depend on the table's mode and on the other entries' selectors. */
export interface Blueprint {
  readonly slots: (mode: Mode) => number;
  readonly build: (mode: Mode, resolve: (target: number | string) => number) => Built;
}

interface Built {
  readonly quads: readonly bigint[];
  readonly contents?: Uint8Array;
}

/** Lays entries out in order after the null entry. `selectors` gives each one's selector, with RPL = DPL. */
export function table<const Name extends string>(
  mode: Mode,
  entries: Readonly<Record<Name, Blueprint>>,
  options: Omit<TableOptions, 'mode'> = {},
): Table<Name> {
  const named = Object.entries<Blueprint>(entries).map(([name, blueprint]) => ({ name, blueprint }));
  // JavaScript moves such keys to the front of an object, which would reorder the table.
  const numeric = named.find(({ name }) => /^\d+$/.test(name));
  if (numeric) throw new InputError(`an entry's name cannot be a number: ${quoted(numeric.name)}`);
  return configure(assemble(mode, [{ blueprint: raw(0n) }, ...named]) as Table<Name>, options);
}

export interface Placed {
  readonly name?: string;
  readonly blueprint: Blueprint;
  /** Rewrites an error from this entry, to say where it was written. */
  readonly blame?: (error: InputError) => InputError;
}

/** A table of exactly these entries, entry 0 first. */
export function assemble(mode: Mode, entries: readonly Placed[]): Table {
  let next = 0;
  const placed = entries.map((entry) => {
    const selector = next * 8;
    next += entry.blueprint.slots(mode);
    return { ...entry, selector };
  });
  const places = new Map(placed.map(({ name, selector }) => [name, selector]));
  const resolve = (target: number | string): number => {
    const selector = typeof target === 'string' ? places.get(target) : target;
    if (selector === undefined)
      throw new FieldError('target', `target ${quoted(String(target))} is not the name of an entry`);
    return selector;
  };
  const selectors: [string, number][] = [];
  const contents: Record<number, Uint8Array> = {};
  const quads = placed.flatMap(({ name, blueprint, selector, blame }) => {
    try {
      const built = blueprint.build(mode, resolve);
      const descriptor = decode(built.quads[0] ?? 0n, mode);
      const rpl = descriptor.kind === 'tss' || descriptor.kind === 'ldt' ? 0 : descriptor.dpl;
      if (name !== undefined) selectors.push([name, selector | rpl]);
      if (built.contents) contents[selector] = built.contents;
      return built.quads;
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      throw blame?.(error) ?? new InputError(`${name ?? `entry ${selector >> 3}`}: ${error.message}`);
    }
  });
  return { ...fromQuads(quads, { mode }), selectors: Object.fromEntries(selectors), contents };
}

/** Quadwords as they are, unchecked. `raw(0n)` leaves a hole. */
export function raw(...quads: readonly bigint[]): Blueprint {
  return { slots: () => quads.length, build: () => ({ quads: quads.map((quad) => fitting('quadword', quad, 64)) }) };
}

export function code(options: CodeOptions = {}): Blueprint {
  check('code', options);
  return narrow((mode) => {
    const bits = oneOf(options.bits ?? (mode === 'long' ? 64 : 32), [16, 32, 64]);
    const type = 8 | flag(options.conforming, 4) | flag(options.readable ?? true, 2) | flag(options.accessed ?? true);
    const shape = { kind: 'code', s: 1, type, l: flag(bits === 64), db: flag(bits === 32) } as const;
    return { quads: segment(options, bits === 16 ? 0xffff : 0xffff_ffff, shape) };
  });
}

export function data(options: DataOptions = {}): Blueprint {
  check('data', options);
  return narrow(() => {
    const bits = oneOf(options.bits ?? 32, [16, 32]);
    const type = flag(options.expandDown, 4) | flag(options.writable ?? true, 2) | flag(options.accessed ?? true);
    const whole = options.expandDown ? 0 : bits === 16 ? 0xffff : 0xffff_ffff;
    return { quads: segment(options, whole, { kind: 'data', s: 1, type, db: flag(bits === 32) }) };
  });
}

export function tss(options: TssOptions = {}): Blueprint {
  check('tss', options);
  return system((mode) => {
    const bits = systemBits(options.bits, mode);
    const contents = options.fields || options.ioPorts ? encodeTss(bits, options) : undefined;
    const shape = { kind: 'tss', type: (bits === 16 ? 1 : 9) | flag(options.busy, 2), wide: mode === 'long' } as const;
    return { quads: segment(options, (contents?.length ?? tssSize(bits)) - 1, shape), contents };
  });
}

export function ldt(options: LdtOptions = {}): Blueprint {
  check('ldt', options);
  return system((mode, resolve) => {
    const quads = options.entries?.flatMap((entry) => entry.build(mode, resolve).quads) ?? [];
    if (quads.length > MAX_ENTRIES)
      throw new FieldError('entries', `entries: an LDT holds ${MAX_ENTRIES}, not ${quads.length}`);
    const shape = { kind: 'ldt', type: 2, wide: mode === 'long' } as const;
    return { quads: segment(options, Math.max(quads.length, 1) * 8 - 1, shape), contents: toBytes(quads) };
  });
}

export function callGate(options: CallGateOptions): Blueprint {
  check('callGate', options);
  return system((mode, resolve) => {
    const bits = systemBits(options.bits, mode);
    const count = Number(fitting('parameters', options.parameters ?? 0, bits === 64 ? 0 : 5));
    const offset = fitting('offset', options.offset, bits);
    const shape = { kind: 'call-gate', type: bits === 16 ? 4 : 12, wide: mode === 'long', offset, count } as const;
    return { quads: encode({ ...access(options), target: resolve(options.target), ...shape } satisfies Gate) };
  });
}

export function taskGate(options: TaskGateOptions): Blueprint {
  check('taskGate', options);
  return narrow((mode, resolve) => {
    if (mode === 'long') throw new InputError('long mode has no task gates');
    const target = resolve(options.target);
    return { quads: encode({ ...access(options), kind: 'task-gate', type: 5, offset: 0n, count: 0, target }) };
  });
}

const narrow = (build: Blueprint['build']): Blueprint => ({ slots: () => 1, build });
const system = (build: Blueprint['build']): Blueprint => ({ slots: (mode) => (mode === 'long' ? 2 : 1), build });
const flag = (on: boolean | undefined, value = 1): number => (on ? value : 0);

function access(options: EntryOptions): Pick<Segment, 'dpl' | 'p' | 's' | 'wide' | 'reserved'> {
  return { dpl: options.dpl ?? 0, p: flag(options.present ?? true), s: 0, wide: false, reserved: 0 };
}

function oneOf<Bits extends number>(bits: Bits, allowed: readonly number[]): Bits {
  if (!allowed.includes(bits))
    throw new FieldError('bits', `bits ${bits} is not possible here; use ${allowed.join(' or ')}`);
  return bits;
}

function systemBits(bits: 16 | 32 | 64 | undefined, mode: Mode): 16 | 32 | 64 {
  return mode === 'long' ? oneOf(bits ?? 64, [64]) : oneOf(bits ?? 32, [16, 32]);
}

function segment(
  options: SegmentOptions,
  whole: number,
  shape: Pick<Segment, 'kind' | 'type'> & Partial<Segment>,
): bigint[] {
  const limit = Number(fitting('limit', options.limit ?? whole, 32));
  const paged = options.granularity === undefined ? limit > 0xf_ffff : options.granularity === 'page';
  if (paged ? (limit & 0xfff) !== 0xfff : limit > 0xf_ffff) {
    throw new FieldError(
      'limit',
      `limit ${hex(limit)} cannot be encoded: byte granularity ends at 0xfffff, and a page-granular limit ends in 0xfff`,
    );
  }
  const base = fitting('base', options.base ?? 0n, shape.wide ? 64 : 32);
  const size = { limit: paged ? limit >>> 12 : limit, g: flag(paged) };
  return encode({ ...access(options), base, ...size, avl: flag(options.avl), l: 0, db: 0, ...shape });
}
