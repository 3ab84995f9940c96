// The GDTR, and whether there is a table where it points.

import { eventsOf } from '../../capture/history/events.ts';
import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import { diffCache, holdsDescriptor } from '../../tables/hidden-caches.ts';
import { lookUp } from '../../x86/model/state.ts';
import { hex, isCanonical, quadHex } from '../../x86/numbers.ts';
import { isLocal, segmentRegisters } from '../../x86/selector.ts';
import { PAGE_ERROR } from '../../x86/vectors.ts';
import { placeOf } from '../cause-parts/cause.ts';
import { blamedSelector, faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import { accessAt, type RuleContext } from '../rule-context.ts';
import { shiftedEntry } from './table-layout-rules.ts';
import { loadOf, misdirectionOf } from './table-operands.ts';

const lost = (message: string, fix: string, symptom?: string): Draft[] => [
  { severity: 'error', subjects: ['table'], selector: null, message, fix, symptom },
];

function misdirected(context: RuleContext): Draft[] {
  const { live, capture } = context;
  const known = live?.misdirection ?? capture.generated?.table.misdirection;
  // A table that has lost its mapping has a finding of its own.
  if (known?.cause === 'physical' && accessAt(context, known.loaded) === 'none') return [];
  const found = misdirectionOf(context, 'lgdt', known);
  return found ? [{ ...found, severity: 'error', subjects: ['table'], selector: null }] : [];
}

function unmapped(context: RuleContext): Draft[] {
  const { base, cpu, live } = context;
  if (base === undefined || isLoadersAndUnused(context)) return [];
  if (!isCanonical(base, cpu.addressWidth)) {
    return lost(
      `The GDTR base ${hex(base)} is not canonical, so hardware raises #GP at LGDT.`,
      'check that the operand is packed, and that bits 63:47 of the base are all equal',
    );
  }
  const pageFault = context.capture.fault?.chain.find(
    ({ cr2 = -1n, errorCode = 0 }) =>
      !(errorCode & PAGE_ERROR.present) && cr2 >= base && cr2 <= base + BigInt(cpu.gdt.limit),
  );
  const needed = [
    0,
    ...context.uses.flatMap(({ selector }) =>
      isLocal(selector) || (selector | 7) > cpu.gdt.limit ? [] : selector | 7,
    ),
  ];
  const hole = context.partial
    ? pageFault?.cr2
    : needed.map((offset) => base + BigInt(offset)).find((address) => accessAt(context, address) === 'none');
  if (!live || hole === undefined) return [];
  const { cause, actual = 0n } = live.misdirection ?? {};
  const alias = cause === 'physical' ? ` That is its physical address, and it is mapped at ${hex(actual)}.` : '';
  return lost(
    `The GDT at ${hex(base)} is not mapped${hole === base ? '' : ` at ${hex(hole)}`}.${alias} Loaded segments keep working, but the next interrupt or segment load faults.`,
    'run LGDT again with an address that stays mapped, before the old mapping is removed',
  ).map((draft) => (alias ? { ...draft, at: placeOf(loadOf(context, 'lgdt')) } : draft));
}

function overwritten(context: RuleContext): Draft[] {
  const { live, cpu, base = 0n } = context;
  if (
    !live ||
    isLoadersAndUnused(context) ||
    context.partial ||
    cpu.gdt.quads.slice(1, 64).some(looksMeant) ||
    shiftedEntry(context)
  )
    return [];
  const agrees = segmentRegisters.some((register) => {
    const cache = live.registers.segments[register];
    const descriptor = lookUp(cpu, cache.selector);
    return (
      holdsDescriptor(live.registers, register) &&
      descriptor &&
      diffCache(register, cache, descriptor, context.mode).length === 0
    );
  });
  const unused = live.registers.mode === 'real' && (!context.capture.fault || live.borrowedFrom === 'firmware');
  if (agrees || unused || (cpu.gdt.limit > 0 && cpu.gdt.limit < 15)) return [];
  const holds = cpu.gdt.quads.every((quad) => quad === 0n)
    ? 'only zeros'
    : `no descriptors (entry 1 is ${quadHex(cpu.gdt.quads[1] ?? 0n)})`;
  const load = loadOf(context, 'lgdt');
  const wasWritten = eventsOf(context.capture.history, 'table-write').some((write) => write.base === base);
  if (load?.address !== undefined && !wasWritten && !load.table?.slice(1, 64).some(looksMeant)) {
    const operand = load.operand === undefined ? '' : `, from the operand at ${hex(load.operand)}`;
    return lost(
      `LGDT loaded base ${hex(base)} and limit ${hex(cpu.gdt.limit)}${operand}. That points at ${holds}, and there has been no table there since.`,
      "check that LGDT is given the address of a 16-bit limit and the table's address, and that both of them and the table are filled in first",
    );
  }
  const symptom = `The GDTR (base ${hex(base)}, limit ${hex(cpu.gdt.limit)}) points at ${holds}.`;
  return lost(
    `${symptom} The table was overwritten after it was loaded, or LGDT was given the wrong address.`,
    "keep the table in static memory that nothing reuses (not on a stack, not in the loader's memory), and check the LGDT operand",
    symptom,
  );
}

export const gdtrRules: readonly Rule[] = [
  {
    id: 'lgdt-operand',
    layer: 'table address',
    basis: 'pattern',
    madeBy: 'lgdt',
    severity: 'error',
    summary: 'The LGDT operand does not point at the table.',
    explanation:
      'The operand is a 16-bit limit followed at once by a linear base. gdtlab reports this when it finds the real table: behind padding, with the fields swapped, at the load address of a boot sector, through another segment, above the bits that LGDT kept, or through a pointer that was at hand.',
    check: misdirected,
  },
  {
    id: 'gdt-unmapped',
    layer: 'table mapping',
    severity: 'error',
    summary: 'The GDT is not mapped.',
    explanation:
      'The GDTR holds a linear address. Code runs on from the hidden caches after the mapping has gone, until the first interrupt.',
    check: unmapped,
  },
  {
    id: 'gdt-overwritten',
    layer: 'table',
    madeBy: 'lgdt',
    severity: 'error',
    summary: 'There is no table where the GDTR points.',
    explanation:
      "LGDT does not copy the table. One on a stack or in the loader's memory is lost when that memory is reused.",
    check: overwritten,
  },
];

/** A kernel may lose its loader's table at any time. That counts only if the crash came of reading it. */
function isLoadersAndUnused(context: RuleContext): boolean {
  const fault = faultOf(context);
  const [first] = fault?.chain ?? [];
  const { base = 0n, cpu } = context;
  const isInTable = first?.cr2 !== undefined && first.cr2 >= base && first.cr2 <= base + BigInt(cpu.gdt.limit);
  const hasReadIt =
    isInTable ||
    fault?.interrupt !== undefined ||
    fault?.instruction?.operation !== undefined ||
    (first && blamedSelector(first) !== undefined);
  return context.live?.borrowedFrom !== undefined && !hasReadIt;
}
