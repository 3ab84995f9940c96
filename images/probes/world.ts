// The machine that probes run in: the user's GDT exactly, with the probe kernel's segments, IDT and stacks around it.

import type { Roles } from '../../tables/roles.ts';
import {
  bitsOf,
  byteLimit,
  type Descriptor,
  decode,
  encode,
  isCode,
  isExpandDown,
  isGate,
  isWritable,
  type Mode,
} from '../../x86/descriptor.ts';
import { withFields } from '../../x86/descriptor-layout.ts';
import { type DescriptorTable, descriptorTable, entriesOf } from '../../x86/descriptor-table.ts';
import { encodeGdtr } from '../../x86/gdtr.ts';
import { type Cpu, lookUp, type TaskRegister } from '../../x86/model/state.ts';
import { switchStack } from '../../x86/model/task-state.ts';
import { range, toBytes } from '../../x86/numbers.ts';
import { encodeTss, IO_BITMAP_BYTES, stackFields, type TssBits, tssField } from '../../x86/tss.ts';
import { AddressSpace } from '../stub/address-space.ts';
import type { Parts } from '../stub/parts.ts';
import type { Chunk } from '../stub/program.ts';
import { PLACES, SCAFFOLD_INDEX, PROBE_SYMBOLS as SYMBOLS, scaffold, WINDOW, WINDOW_SIZE } from './window.ts';

export interface World {
  /** The model of this machine. */
  readonly cpu: Cpu;
  readonly chunks: readonly Chunk[];
  readonly star: bigint;
  /** The TSS descriptors that hold a task ready to run. */
  readonly tasks: ReadonlySet<number>;
  readonly isMapped: (linear: bigint) => boolean;
  /** Whether a push to this address harms nothing. */
  readonly isStack: (linear: bigint) => boolean;
}

/** Ports that the I/O bitmap of a TSS with no contents of its own allows. */
export const OPEN_PORTS = [0x03, 0x80];
const MOST_TASKS = 8;
/** Room for an interrupt's frame, a call gate's parameters and an exception's frame. */
const STACK_ROOM = 256;

const scaffoldQuads = (mode: Mode): bigint[] =>
  range(4).flatMap((dpl) =>
    [
      0x00cf_9b00_0000_ffffn,
      0x00cf_9300_0000_ffffn,
      0x00af_9b00_0000_ffffn,
      mode === 'long' ? 0x00af_9f00_0000_ffffn : 0x00cf_9f00_0000_ffffn,
    ].map((quad) => withFields(quad, { dpl })),
  );
const SCAFFOLDS = { protected: scaffoldQuads('protected'), long: scaffoldQuads('long') };

const inWindow = (linear: bigint): boolean => linear >= WINDOW && linear < WINDOW + WINDOW_SIZE;

export function buildWorld(parts: Parts, user: Cpu, roles: Roles, star: bigint): World {
  const mode = user.mode === 'protected' ? 'protected' : 'long';
  const ldt = withScaffold(user.ldt, mode);
  const tr = user.tr ?? spareTask(user, roles, mode);
  const cpu: Cpu = { ...user, ldt: ldt.table, tr };
  const space = new AddressSpace(mode, PLACES.pages);
  for (let at = WINDOW; at < WINDOW + WINDOW_SIZE; at += mode === 'long' ? 0x20_0000 : 0x40_0000)
    space.map(BigInt(at), at, true);
  const provide = (linear: bigint, size: number): boolean => {
    const free = space.span(linear, size).every((page) => !inWindow(page) && space.physical(page) === undefined);
    if (free) space.provide(linear, size, 'a task');
    return free;
  };
  const tasks = mode === 'protected' ? readyTasks(parts, cpu, roles, space, provide) : new Set<number>();
  const stackPages = mapStacks(cpu, space);
  const gdt = new Uint8Array(user.gdt.limit + 1);
  gdt.set(toBytes(user.gdt.quads).subarray(0, gdt.length));
  const mapBase = Number(tssField(tr.bits, tr.bytes, 'ioMapBase'));
  const tss = new Uint8Array(Math.max(tr.bytes.length, Math.min(tr.limit, mapBase + IO_BITMAP_BYTES) + 1));
  tss.set(tr.bytes);
  return {
    cpu,
    star,
    tasks,
    chunks: [
      { address: WINDOW, bytes: parts.probeKernel },
      { address: PLACES.variables, bytes: variables(parts, mode, cpu, tr, space.root, star) },
      { address: PLACES.pages, bytes: space.render() },
      { address: SYMBOLS.GDT, bytes: gdt },
      { address: PLACES.ldt, bytes: ldt.bytes },
      { address: PLACES.tss, bytes: tss },
    ],
    isMapped: (linear) => inWindow(linear) || space.physical(linear) !== undefined,
    isStack: (linear) => (linear >= PLACES.stacks && linear < PLACES.pages) || stackPages.has(linear & ~0xfffn),
  };
}

const emptyLdts = new Map<Mode, ReturnType<typeof withScaffold>>();

function withScaffold(user: DescriptorTable | undefined, mode: Mode): { table: DescriptorTable; bytes: Uint8Array } {
  const known = user ? undefined : emptyLdts.get(mode);
  if (known) return known;
  const count = Math.min(((user?.limit ?? -1) + 1) >> 3, SCAFFOLD_INDEX);
  const quads = user?.quads.slice(0, count) ?? [];
  const slots = [...descriptorTable(quads, mode).slots];
  const bytes = new Uint8Array(0x1_0000);
  bytes.set(toBytes(quads));
  bytes.set(toBytes(SCAFFOLDS[mode]), SCAFFOLD_INDEX * 8);
  for (const [index, quad] of SCAFFOLDS[mode].entries()) {
    quads[SCAFFOLD_INDEX + index] = quad;
    slots[SCAFFOLD_INDEX + index] = decode(quad, mode);
  }
  const made = { table: { limit: 0xffff, quads, slots }, bytes };
  if (!user) emptyLdts.set(mode, made);
  return made;
}

const isFlat = (d: Descriptor | undefined): boolean =>
  d !== undefined &&
  !isGate(d) &&
  d.p === 1 &&
  d.dpl === 0 &&
  d.base === 0n &&
  d.db === 1 &&
  d.l === 0 &&
  !isExpandDown(d) &&
  byteLimit(d) === 0xffff_ffff;

/** A table of quadwords has a TSS descriptor but no TSS, so the probes bring stacks and a bitmap. */
function spareTask(user: Cpu, roles: Roles, mode: Mode): TaskRegister {
  const found = roles.tss === undefined ? undefined : lookUp(user, roles.tss);
  const descriptor = found?.kind === 'tss' && !isGate(found) ? found : undefined;
  const bits: TssBits = descriptor ? bitsOf(descriptor) : mode === 'long' ? 64 : 32;
  const limit = descriptor ? byteLimit(descriptor) : 0x67;
  const fields = Object.fromEntries(
    stackFields(bits).map((name, index) => [name, bits === 16 ? 0x8000 : PLACES.spareStacks + (index + 2) * 0x140]),
  );
  if (bits !== 64)
    for (const ring of range(3))
      fields[`ss${ring}`] =
        ring === 0 && isFlat(lookUp(user, roles.data ?? 0)) ? (roles.data ?? 0) : scaffold('data', ring);
  const bytes = encodeTss(bits, { fields, ioPorts: bits !== 16 && limit > 0x68 ? OPEN_PORTS : undefined });
  return { selector: descriptor ? (roles.tss ?? 0) : 0xfff0, limit, bits, bytes };
}

/** Puts a task behind the first few 32-bit TSS descriptors. It runs on the table's own flat code and data. */
function readyTasks(
  parts: Parts,
  cpu: Cpu,
  { code = 0, data = 0 }: Roles,
  space: AddressSpace,
  provide: (linear: bigint, size: number) => boolean,
): Set<number> {
  const [cs, ss] = [lookUp(cpu, code), lookUp(cpu, data)];
  if (!cs || !ss || !isFlat(cs) || !isFlat(ss) || !isCode(cs) || !(cs.type & 2) || !isWritable(ss)) return new Set();
  const fields = {
    cr3: space.root,
    eip: parts.label('new_task'),
    eflags: 2,
    esp: SYMBOLS.STACK,
    cs: code,
    ss: data,
    ds: data,
    es: data,
  };
  const bases = new Set<bigint>();
  const tasks = new Set<number>();
  for (const { selector, descriptor: d } of entriesOf(cpu.gdt)) {
    if (d.kind !== 'tss' || bitsOf(d) !== 32) continue;
    if (!bases.has(d.base) && bases.size < MOST_TASKS && provide(d.base, 0x68)) {
      space.write(d.base, encodeTss(32, { fields }));
      bases.add(d.base);
    }
    if (bases.has(d.base)) tasks.add(selector);
  }
  return tasks;
}

/** Gives memory to the stacks that the TSS names, wherever they are. */
function mapStacks(cpu: Cpu, space: AddressSpace): Set<bigint> {
  const pages = new Set<bigint>();
  const rings = range(3).map((ring) => switchStack({ ...cpu, cpl: 3 }, ring, STACK_ROOM));
  const slots = cpu.tr?.bits === 64 ? range(7).map((slot) => switchStack(cpu, 0, STACK_ROOM, slot + 1)) : [];
  for (const outcome of [...rings, ...slots]) {
    for (const page of outcome.ok ? space.span(outcome.linear ?? 0n, STACK_ROOM) : []) {
      if (inWindow(page) || space.physical(page) !== undefined) continue;
      space.provide(page, 1, 'a stack');
      pages.add(page);
    }
  }
  return pages;
}

const idts = new Map<Mode, Uint8Array>();

/** Gates 0 to 31 catch exceptions, 0x20 to 0x27 enter ring 0 on each IST slot, and 0x28 leaves compatibility mode. */
function idtOf({ label }: Parts, mode: Mode): Uint8Array {
  const size = mode === 'long' ? 64 : 32;
  const gate = (target: number, offset: number, count = 0): bigint[] =>
    encode({
      kind: 'interrupt-gate',
      type: 14,
      s: 0,
      dpl: 3,
      p: 1,
      wide: mode === 'long',
      reserved: 0,
      target,
      offset: BigInt(offset),
      count,
    });
  const idt =
    idts.get(mode) ??
    toBytes([
      ...range(32).flatMap((vector) => gate(scaffold('handler', 0), label(`handlers${size}`) + vector * 16)),
      ...range(8).flatMap((ist) =>
        gate(scaffold(`code${size}`, 0), label(`inner_handler${size}`), mode === 'long' ? ist : 0),
      ),
      ...gate(scaffold('handler', 0), label('leave64')),
    ]);
  idts.set(mode, idt);
  return idt;
}

function variables(parts: Parts, mode: Mode, cpu: Cpu, tr: TaskRegister, root: number, star: bigint): Uint8Array {
  const page = Buffer.alloc(0x800);
  const put = (address: number, bytes: Uint8Array): void => page.set(bytes, address - PLACES.variables);
  const register = (address: number, base: number, limit: number): void =>
    put(address, encodeGdtr({ base: BigInt(base), limit }, 'long'));
  const system = (type: number, base: number, limit: number): Uint8Array =>
    toBytes([withFields(0n, { p: 1, type, base, ...(limit > 0xf_ffff ? { limit: limit >>> 12, g: 1 } : { limit }) })]);
  const idt = idtOf(parts, mode);
  put(SYMBOLS.IS_LONG, Uint8Array.of(Number(mode === 'long')));
  page.writeUInt32LE(root, SYMBOLS.PAGE_TABLES - PLACES.variables);
  page.writeUInt16LE(tr.selector, SYMBOLS.TSS_SELECTOR - PLACES.variables);
  put(SYMBOLS.STAR, toBytes([star]));
  register(SYMBOLS.IDTR, PLACES.idt, idt.length - 1);
  register(SYMBOLS.USER_GDTR, SYMBOLS.GDT, cpu.gdt.limit);
  // Each of these bases puts one descriptor at the selector that it needs.
  register(SYMBOLS.LDT_GDTR, SYMBOLS.LDT_DESCRIPTOR - 8, 0xffff);
  register(SYMBOLS.TSS_GDTR, SYMBOLS.TSS_DESCRIPTOR - (tr.selector & ~7), 0xffff);
  put(SYMBOLS.LDT_DESCRIPTOR, system(2, PLACES.ldt, 0xffff));
  put(SYMBOLS.TSS_DESCRIPTOR, system(tr.bits === 16 ? 1 : 9, PLACES.tss, tr.limit));
  put(PLACES.idt, idt);
  return page;
}
