// What a report has to say that it did not look at.

import type { Capture } from '../capture/capture.ts';
import { hasBeenInRing3 } from '../capture/capture.ts';
import type { CpuCapture } from '../capture/cpu-state.ts';
import type { Unchecked } from '../tables/unchecked.ts';
import { hasNoIdt } from '../x86/idt.ts';
import { isNull } from '../x86/selector.ts';

export const LIMITS = 'segment limits and rights';

export function uncheckedOf(capture: Capture): Unchecked[] {
  const { cpus, generated, stop, unchecked = [] } = capture;
  const named = (cpu: CpuCapture): Unchecked[] =>
    unread(cpu).map(({ what, why }) => ({ what: cpus.length > 1 ? `${what} of CPU ${cpu.index}` : what, why }));
  const ring3 = stop &&
    !hasBeenInRing3(capture) && {
      what: 'ring 3',
      why: capture.isComplete ? 'the kernel never entered it' : 'the kernel was not seen there',
    };
  return [
    ...unchecked,
    ...(capture.fault?.clues?.failure
      ? [{ what: 'part of the search for the cause', why: `it failed: ${capture.fault.clues.failure}` }]
      : []),
    ...(generated ? (generated.table.reading?.unchecked ?? []) : cpus.flatMap(named)),
    ...(ring3 ? [ring3] : []),
  ];
}

function unread({ registers, table, idt, ldt, tss, msrs }: CpuCapture): Unchecked[] {
  if (!table) return [{ what: 'the GDT, the IDT, the TSS and the MSRs', why: 'only the registers could be read' }];
  const { gdtr, idtr, segments } = registers;
  const part = (name: string, got: number | undefined, size: number): Unchecked[] =>
    (got ?? 0) >= size ? [] : [{ what: got ? `the end of the ${name}` : `the ${name}`, why: 'it is not mapped' }];
  const entries = (limit: number, most: number): number => Math.min(limit + 1, most) >> 3;
  return [
    ...part('GDT', table.length, entries(gdtr.limit, 0x1_0000)),
    ...(hasNoIdt(registers) ? [] : part('IDT', idt?.length, entries(idtr.limit, 0x1000))),
    ...(isNull(segments.ldtr.selector) ? [] : part('LDT', ldt?.length, entries(segments.ldtr.limit, 0x1_0000))),
    ...(isNull(segments.tr.selector) ? [] : part('TSS', tss?.length, 0x68)),
    ...(msrs ? [] : [{ what: 'the SYSCALL and SYSENTER MSRs', why: 'they could not be read' }]),
  ];
}
