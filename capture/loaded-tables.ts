// The tables of a capture, each with the CPU that holds it, in the form that the model takes.

import { holdsDescriptor } from '../tables/hidden-caches.ts';
import type { Roles } from '../tables/roles.ts';
import type { Table } from '../tables/table.ts';
import type { Mode } from '../x86/descriptor.ts';
import { bitsOf, byteLimit, isGate } from '../x86/descriptor.ts';
import type { DescriptorTable, Entry } from '../x86/descriptor-table.ts';
import { descriptorTable, entriesOf } from '../x86/descriptor-table.ts';
import type { Cpu, TaskRegister } from '../x86/model/state.ts';
import { toQuads } from '../x86/numbers.ts';
import { CACHE, CR4 } from '../x86/register-bits.ts';
import { cacheQuad, tableMode } from '../x86/registers.ts';
import { indexOf, isLocal, isNull, selectorRegisters } from '../x86/selector.ts';
import type { Capture } from './capture.ts';
import type { CpuCapture } from './cpu-state.ts';

/** One table, and all that is known about the CPU that holds it. */
export interface LoadedTable {
  readonly capture: Capture;
  readonly mode: Mode;
  /** The model's CPU, in ring 0. */
  readonly cpu: Cpu;
  readonly base?: bigint;
  /** Every entry that is not empty, of the GDT and then of the LDT. */
  readonly entries: readonly Entry[];
  /** A generated table's roles. A running kernel shows its roles in its registers. */
  readonly roles: Roles;
  /** Present for a kernel or a log. */
  readonly live?: CpuCapture;
  /** Only the entries that registers hold are known, as in a log. */
  readonly partial: boolean;
}

/** A generated table is judged as it was generated, before LTR marked its TSS busy. */
export function loadedTablesOf(capture: Capture): LoadedTable[] {
  const { generated } = capture;
  return generated
    ? [
        {
          ...loadedTableOf(capture, modelOf(generated.table, generated.roles)),
          roles: generated.roles,
          base: generated.table.base,
          partial: generated.table.reading?.isPartial === true,
        },
      ]
    : capture.cpus.map((live) => liveTable(capture, live));
}

/** The model's CPU once the table's LDT and TSS are loaded. */
export function modelOf(table: Table, roles: Roles): Cpu {
  const gdt = descriptorTable(table.quads, table.mode, table.limit);
  const ldt = gdt.slots[indexOf(roles.ldt ?? 0)];
  const local = toQuads(table.contents[(roles.ldt ?? 0) & ~7] ?? new Uint8Array());
  const tss = gdt.slots[indexOf(roles.tss ?? 0)];
  const bytes = table.contents[(roles.tss ?? 0) & ~7];
  return {
    mode: table.mode,
    cpl: 0,
    gdt,
    ldt: roles.ldt && ldt?.kind === 'ldt' ? descriptorTable(local, table.mode, byteLimit(ldt)) : undefined,
    tr:
      roles.tss && tss && !isGate(tss) && bytes
        ? { selector: roles.tss, limit: byteLimit(tss), bits: bitsOf(tss), bytes }
        : undefined,
  };
}

function loadedTableOf(capture: Capture, cpu: Cpu): LoadedTable {
  const all = [...entriesOf(cpu.gdt), ...(cpu.ldt ? entriesOf(cpu.ldt, true) : [])];
  const entries = all.filter(({ descriptor }) => descriptor.kind !== 'null');
  return { capture, mode: cpu.mode === 'protected' ? 'protected' : 'long', cpu, entries, roles: {}, partial: false };
}

function liveTable(capture: Capture, live: CpuCapture): LoadedTable {
  const { registers } = live;
  const mode = tableMode(registers);
  const { ldtr } = registers.segments;
  const local = (): DescriptorTable => descriptorTable(live.ldt ?? fromCaches(live, true), mode, ldtr.limit);
  const cpu: Cpu = {
    mode,
    cpl: 0,
    gdt: descriptorTable(live.table ?? fromCaches(live, false), mode, registers.gdtr.limit),
    ldt: isNull(ldtr.selector) ? undefined : local(),
    tr: taskRegister(live, mode),
    addressWidth: registers.cr4 & CR4.LA57 ? 57 : 48,
  };
  return { ...loadedTableOf(capture, cpu), base: registers.gdtr.base, live, partial: !live.table };
}

function taskRegister({ registers, tss }: CpuCapture, mode: Mode): TaskRegister | undefined {
  const { selector, limit, flags } = registers.segments.tr;
  if (isNull(selector) || !tss) return undefined;
  return { selector, limit, bits: mode === 'long' ? 64 : flags & CACHE.WIDE_TSS ? 32 : 16, bytes: tss };
}

function fromCaches({ registers }: CpuCapture, local: boolean): bigint[] {
  const quads: bigint[] = [];
  for (const register of selectorRegisters) {
    const cache = registers.segments[register];
    if (!holdsDescriptor(registers, register) || isLocal(cache.selector) !== local) continue;
    quads[indexOf(cache.selector)] = cacheQuad(cache);
    if (cache.base >> 32n && (register === 'tr' || register === 'ldtr'))
      quads[indexOf(cache.selector) + 1] = cache.base >> 32n;
  }
  return Array.from(quads, (quad) => quad ?? 0n);
}
