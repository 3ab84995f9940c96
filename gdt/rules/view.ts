import { holdsDescriptor } from '../caches.ts';
import type { Capture } from '../capture.ts';
import type { Cpu, TaskRegister } from '../cpu/state.ts';
import { bitsOf, byteLimit, isGate, type Mode } from '../descriptor.ts';
import { type DescriptorTable, descriptorTable, entriesOf } from '../entries.ts';
import { type CpuCapture, cacheQuad, tableMode } from '../moment.ts';
import { toQuads } from '../numbers.ts';
import { CACHE, CR4 } from '../register-bits.ts';
import type { Roles } from '../roles.ts';
import { indexOf, isLocal, isNull, selectorRegisters } from '../selector.ts';
import type { Table } from '../table.ts';
import type { Scene, View } from './scene.ts';
import { usesOf } from './uses.ts';

/** Nobody writes so many entries of a reserved type, and any page of other data has them. */
const JUNK_ENTRIES = 16;

export function viewsOf(capture: Capture): View[] {
  return scenesOf(capture).map((scene) => ({
    ...scene,
    uses: usesOf(scene),
    coversOtherData: scene.entries.filter(({ descriptor }) => descriptor.kind === 'reserved').length >= JUNK_ENTRIES,
  }));
}

/** A generated table is judged as it was generated, before LTR marked its TSS busy. */
export function scenesOf(capture: Capture): Scene[] {
  const { generated } = capture;
  return generated
    ? [
        {
          ...sceneOf(capture, modelOf(generated.table, generated.roles)),
          roles: generated.roles,
          base: generated.table.base,
          partial: generated.table.reading?.isPartial === true,
        },
      ]
    : capture.cpus.map((live) => liveScene(capture, live));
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

function sceneOf(capture: Capture, cpu: Cpu): Scene {
  const all = [...entriesOf(cpu.gdt), ...(cpu.ldt ? entriesOf(cpu.ldt, true) : [])];
  const entries = all.filter(({ descriptor }) => descriptor.kind !== 'null');
  return { capture, mode: cpu.mode === 'protected' ? 'protected' : 'long', cpu, entries, roles: {}, partial: false };
}

function liveScene(capture: Capture, live: CpuCapture): Scene {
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
  return { ...sceneOf(capture, cpu), base: registers.gdtr.base, live, partial: !live.table };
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
