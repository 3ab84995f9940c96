// Reads everything that the rules look at out of a paused machine.

import type { CpuCapture } from '../../capture/cpu-state.ts';
import { loadedTablesOf } from '../../capture/loaded-tables.ts';
import { type KnownOwners, ownerOf } from '../../capture/table-owner.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { listed } from '../../x86/describe.ts';
import { byteLimit, decode, isGate } from '../../x86/descriptor.ts';
import type { TableRegister } from '../../x86/gdtr.ts';
import { sameRegister } from '../../x86/gdtr.ts';
import { SHIFTS, shifted } from '../../x86/model/state.ts';
import { switchStack } from '../../x86/model/task-state.ts';
import { range, toQuads } from '../../x86/numbers.ts';
import { LinearMemory, type PageAccess, PhysicalMemory, pageOf } from '../../x86/paging.ts';
import { type Msrs, type Registers, tableMode } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';
import { IO_BITMAP_BYTES } from '../../x86/tss.ts';
import type { Machine } from '../engines/machine.ts';

export interface CpusRead {
  readonly cpus: CpuCapture[];
  readonly memory: PhysicalMemory;
  readonly unchecked: Unchecked[];
}

const MOST_TSS = 0x1_0000 + IO_BITMAP_BYTES + 1;
const MOST_SYSTEM_ENTRIES = 64;

/** A CPU that faulted is taken as it was at the fault, even if a handler has run since. */
export async function readCpus(
  machine: Machine & { msrs(): Promise<Msrs[] | undefined> },
  owners: KnownOwners,

  faulted?: Pick<CpuCapture, 'index' | 'registers'> & Partial<CpuCapture>,
): Promise<CpusRead> {
  const memory = new PhysicalMemory(machine);
  const cpus: CpuCapture[] = [];
  const parked: number[] = [];
  for (const [index, now] of (await machine.registers()).entries()) {
    const isFaulted = faulted?.index === index;
    const registers = isFaulted ? faulted.registers : now;
    // The firmware parks the CPUs that the kernel has not woken.
    const asleep = registers.mode === 'real' && registers.halted;
    if (index > 0 && !isFaulted && (asleep || (await ownerOf(registers, new LinearMemory(memory, registers), owners))))
      parked.push(index);
    else cpus.push(isFaulted && faulted.table ? faulted : await readCpu(index, registers, memory, owners));
  }
  const msrs = await machine.msrs();
  const why = 'the kernel has put no table of its own there';
  const unchecked = parked.length > 0 ? [{ what: `CPU ${listed(parked.map(String))}`, why }] : [];
  return { cpus: cpus.map((cpu) => ({ ...cpu, msrs: msrs?.[cpu.index] })), memory, unchecked };
}

export async function readCpu(
  index: number,
  registers: Registers,
  memory: PhysicalMemory,
  owners: KnownOwners,
): Promise<CpuCapture> {
  const linear = new LinearMemory(memory, registers);
  const borrowedFrom = await ownerOf(registers, linear, owners);
  const cpu = await structures(index, registers, linear);
  const borrowedIdt =
    [owners.atEntry?.idtr, ...(owners.firmware ?? [])].some((each) => sameRegister(registers.idtr, each)) ||
    isFirmwareIdt(cpu);
  return {
    ...cpu,
    otherTasks: await otherTasksOf(cpu, linear),
    pages: await pagesOf(cpu, linear),
    borrowedFrom,
    borrowedIdt,
  };
}

/** The GDT and the LDT alone, which is quicker. */
export async function readTables(index: number, seen: Registers, memory: LinearMemory): Promise<CpuCapture> {
  // A limit that is a little short still shows the entry that it cuts; one that is the size shows no extra entry.
  const table = toQuads(await memory.read(seen.gdtr.base, (seen.gdtr.limit + 7) & ~7));
  const registers = withWholeBases(seen, table);
  const { ldtr } = registers.segments;
  const ldt = isNull(ldtr.selector) ? undefined : await readQuads(memory, ldtr, 0x1_0000);
  return { index, registers, table, ldt };
}

/** Nothing if not even the first is mapped. */
export async function readQuads(
  memory: LinearMemory,
  { base, limit }: TableRegister,
  most: number,
): Promise<bigint[] | undefined> {
  const bytes = await memory.read(base, Math.min(limit + 1, most));
  return bytes.length > 0 ? toQuads(bytes) : undefined;
}

/** EDK2 fills all 256 gates with its code selector 0x38, and leaves them behind for the kernel. */
function isFirmwareIdt({ registers, idt = [] }: CpuCapture): boolean {
  return (
    registers.idtr.base < 1n << 40n &&
    idt.length === 512 &&
    idt.every((quad, index) => index % 2 === 1 || ((quad >> 16n) & 0xffffn) === 0x38n)
  );
}

async function structures(index: number, seen: Registers, memory: LinearMemory): Promise<CpuCapture> {
  const cpu = await readTables(index, seen, memory);
  const { tr } = cpu.registers.segments;
  const tss = isNull(tr.selector)
    ? undefined
    : await memory.read(tr.base, Math.max(0x68, Math.min(tr.limit + 1, MOST_TSS)));
  return { ...cpu, idt: await readQuads(memory, seen.idtr, 0x1000), tss: tss?.length ? tss : undefined };
}

async function otherTasksOf(live: CpuCapture, memory: LinearMemory): Promise<Map<number, Uint8Array>> {
  const tasks = new Map<number, Uint8Array>();
  for (const { selector, descriptor } of loadedTablesOf({ cpus: [live] })[0]?.entries ?? []) {
    const isOther = selector >> 3 !== live.registers.segments.tr.selector >> 3;
    if (descriptor.kind === 'tss' && descriptor.p && isOther && tasks.size < MOST_SYSTEM_ENTRIES)
      tasks.set(selector, await memory.read(descriptor.base, Math.min(byteLimit(descriptor) + 1, MOST_TSS)));
  }
  return tasks;
}

/** In compatibility mode QEMU prints only 32 bits of a base. The descriptor has the rest. */
function withWholeBases(registers: Registers, table: readonly bigint[]): Registers {
  if (registers.mode !== 'compatibility') return registers;
  const segments = { ...registers.segments };
  for (const name of ['tr', 'ldtr'] as const) {
    const { selector, base } = segments[name];
    const descriptor = decode(table[selector >> 3] ?? 0n, tableMode(registers), table[(selector >> 3) + 1]);
    if (!isGate(descriptor) && BigInt.asUintN(32, descriptor.base) === base)
      segments[name] = { ...segments[name], base: descriptor.base };
  }
  return { ...registers, segments };
}

async function pagesOf(live: CpuCapture, memory: LinearMemory): Promise<Map<bigint, PageAccess>> {
  const [context] = loadedTablesOf({ cpus: [live] });
  const { gdtr, segments } = live.registers;
  const addresses = [
    ...range((gdtr.limit >> 12) + 1).map((page) => gdtr.base + BigInt(page << 12)),
    gdtr.base + BigInt(gdtr.limit),
    segments.tr.base,
    segments.tr.base + 0x67n,
  ];
  const systems =
    context?.entries.flatMap(({ descriptor }) => (descriptor.wide && !isGate(descriptor) ? descriptor.base : [])) ?? [];
  addresses.push(...systems.slice(0, MOST_SYSTEM_ENTRIES));
  const tr = context?.cpu.tr;
  // The stacks where they are, and where they would be in a TSS that is mislaid.
  for (const task of context && tr ? [tr, ...SHIFTS.map((shift) => shifted(tr, shift))] : []) {
    for (const ist of range(task.bits === 64 ? 8 : 1)) {
      const outcome = context && switchStack({ ...context.cpu, cpl: 3, tr: task }, 0, task.bits === 64 ? 40 : 20, ist);
      if (outcome?.ok) addresses.push(outcome.linear ?? 0n);
    }
  }
  const pages = new Map<bigint, PageAccess>();
  for (const page of new Set(addresses.map(pageOf))) pages.set(page, await memory.access(memory.wrap(page)));
  return pages;
}
