// Faults that an emulator raises and a real CPU does not.

import { gatesOf, type IdtGate } from '../../capture/idt-gates.ts';
import type { LoadedTable } from '../../capture/loaded-tables.ts';
import { bitsOf } from '../../x86/descriptor.ts';
import { attempt } from '../../x86/model/operation.ts';
import type { Cpu } from '../../x86/model/state.ts';
import { lookUp, OK } from '../../x86/model/state.ts';
import { isInTaskSwitch, taskRefusals } from '../../x86/model/task-switch.ts';
import { hex } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { GP } from '../../x86/vectors.ts';
import { faultOf, refusedAccess } from '../crash-suspects.ts';
import type { EngineDifference } from '../engine-differences.ts';
import { differenceOf, knownDifference } from '../engine-differences.ts';
import type { Rule } from '../rule.ts';

/** The difference on record by which QEMU has refused what the model allows. */
export function wrongRefusal(context: LoadedTable): { difference: EngineDifference; selector: number } | undefined {
  const { chain: [first] = [], instruction, registers } = faultOf(context) ?? {};
  if (!first || !registers || registers.mode === 'real' || context.partial) return undefined;
  const cpu: Cpu = { ...context.cpu, mode: registers.mode, cpl: registers.cpl };
  const seen = { ok: false, vector: first.vector, errorCode: first.errorCode ?? 0 } as const;
  const { operation } = instruction ?? {};
  if (isInTaskSwitch(registers)) {
    const { selector } = registers.segments.cs;
    const isAllowed = cpu.tr && taskRefusals(cpu, cpu.tr).length === 0 && seen.errorCode >> 2 === selector >> 2;
    const difference =
      isAllowed && differenceOf('qemu', { op: 'task-switch', target: lookUp(cpu, selector) }, OK, seen);
    return difference ? { difference, selector } : undefined;
  }
  if (!operation || !('selector' in operation) || !attempt(cpu, operation).ok) return undefined;
  const difference = knownDifference('qemu', cpu, { mode: cpu.mode, operation }, OK, seen);
  // Where Bochs does the same, the manual may be what is wrong.
  return difference && !knownDifference('bochs', cpu, { mode: cpu.mode, operation }, OK, seen)
    ? { difference, selector: operation.selector }
    : undefined;
}

export const emulatorWrongRule: Rule = {
  id: 'emulator-wrong',
  layer: 'instruction',
  severity: 'warning',
  summary: 'The emulator raised an exception that the manual does not call for.',
  explanation:
    'The model allows the instruction, and the fault is one of the known differences of QEMU. What the kernel does afterwards can be seen only on Bochs.',
  check: (context) => {
    if (isWrongOfBochs(context))
      return [
        {
          severity: 'warning',
          subjects: ['fault'],
          selector: null,
          message:
            'Bochs is wrong here, and the kernel is not: an ARPL that changes nothing stores nothing, so its segment may be read-only. The rest of the run was not seen.',
          fix: '',
        },
      ];
    const vector = widenedGateOf(context);
    if (vector !== undefined)
      return [
        {
          severity: 'warning',
          subjects: ['fault'],
          selector: null,
          message: `QEMU is wrong here, and the kernel is not: IDT gate ${hex(vector)} is a 16-bit gate, whose last two bytes the CPU ignores. QEMU took them for the upper half of the offset. The rest of the run was not seen on QEMU.`,
          fix: 'none is needed for hardware. To run on QEMU too, leave those bytes at 0',
        },
      ];
    const { difference, selector = 0 } = wrongRefusal(context) ?? {};
    if (!difference) return [];
    return [
      {
        severity: 'warning',
        subjects: ['fault'],
        selector,
        message: `QEMU is wrong here, and the kernel is not: the manual and Bochs allow this use of ${selectorHex(selector)}. In QEMU, ${difference.text.replace(/^A /, 'a ')} The rest of the run was not seen on QEMU.`,
        fix: `none is needed for hardware. To run on QEMU too, ${difference.avoid}`,
      },
    ];
  },
};

/** Bochs checks the segment for a write before ARPL knows whether it will store. An AMD EPYC does not. */
function isWrongOfBochs(context: LoadedTable): boolean {
  const fault = faultOf(context);
  const [access] = fault?.instruction?.accesses ?? [];
  if (fault?.instruction?.mnemonic !== 'arpl' || fault.chain[0]?.vector !== GP || access?.kind !== 'read') return false;
  return refusedAccess(fault) === undefined;
}

/** The 16-bit gate through which QEMU has jumped with all 32 bits of the offset's place. */
function widenedGateOf(context: LoadedTable): number | undefined {
  const { ip = 0n, segments } = faultOf(context)?.registers ?? {};
  const leadsThere = ({ vector, gate }: IdtGate): boolean => {
    const quad = context.live?.idt?.[vector] ?? 0n;
    const wholeOffset = ((quad >> 48n) << 16n) | (quad & 0xffffn);
    return bitsOf(gate) === 16 && gate.target >> 2 === (segments?.cs.selector ?? 0) >> 2 && wholeOffset === ip;
  };
  return ip > 0xffffn ? gatesOf(context).find(leadsThere)?.vector : undefined;
}
