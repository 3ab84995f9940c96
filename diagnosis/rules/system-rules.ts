// Mistakes in TSS, LDT and gate descriptors.

import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import { kindPhrase } from '../../x86/describe.ts';
import { bitsOf, byteLimit, isGate } from '../../x86/descriptor.ts';
import { lookUp, upperHalfProblem } from '../../x86/model/state.ts';
import { switchStack } from '../../x86/model/task-state.ts';
import { farTransfer } from '../../x86/model/transfer.ts';
import { hex } from '../../x86/numbers.ts';
import { IO_BITMAP_BYTES, tssSize } from '../../x86/tss.ts';
import { vectors } from '../../x86/vectors.ts';
import { entryPatch } from '../patch.ts';
import type { Rule } from '../rule.ts';
import { accessAt } from '../rule-context.ts';
import { change } from './descriptor-fixes.ts';
import { entryRule, errorIfUsed } from './entry-rule.ts';
import { refusalDraft } from './refusals.ts';
import { stacksInUse } from './tss-stacks.ts';

export const systemRules: readonly Rule[] = [
  entryRule(
    {
      id: 'system-upper-half',
      layer: 'descriptor',
      severity: 'error',
      summary: 'A TSS, an LDT or a gate lacks its second eight bytes in long mode.',
      explanation:
        'These descriptors take two slots. The second holds bits 63:32 of the address, then a dword of zeros.',
    },
    ({ selector, descriptor }, uses, { cpu, partial }) => {
      if (!descriptor.wide || partial || !lookUp(cpu, selector)) return undefined;
      const next = cpu.gdt.quads[(selector >> 3) + 1];
      const problem = upperHalfProblem(cpu, selector, descriptor);
      const fix = 'give it two slots: address bits 63:32 in the low dword of the second, and zero above them';
      const lead = `is ${kindPhrase(descriptor)}, which takes 16 bytes, but`;
      const severity = uses.some((use) => use.refusal) ? 'error' : 'warning';
      if (problem === 'upper-half-beyond-table') {
        return (
          next === undefined && {
            severity,
            says: `${lead} the GDTR limit ${hex(cpu.gdt.limit)} ends the table after the first 8`,
            fix: `${fix}; count both in the limit`,
            also: ['limit'],
          }
        );
      }
      if (descriptor.reserved === 0) return undefined;
      const what = looksMeant(next ?? 0n)
        ? 'the next slot holds another descriptor'
        : `its last dword is ${hex(descriptor.reserved, 8)}`;
      return { severity: problem ? severity : 'warning', says: `${lead} ${what}`, fix, fields: ['reserved'] };
    },
  ),
  entryRule(
    {
      id: 'tss-base-truncated',
      layer: 'descriptor',
      severity: 'error',
      summary: 'The upper half of a TSS or LDT base is zero, in a higher-half kernel.',
      explanation:
        'Code written for 8-byte descriptors drops base bits 63:32. From the table alone this is a guess, made when the GDT is in the higher half; in a running kernel it is an error once the address is not mapped.',
    },
    ({ descriptor: d, selector }, uses, context) => {
      const high = context.base ?? 0n;
      if (
        isGate(d) ||
        !d.wide ||
        d.base >> 32n ||
        high >> 63n === 0n ||
        (context.live && accessAt(context, d.base) !== 'none')
      )
        return undefined;
      const meant = (high & ~0xffff_ffffn) | d.base;
      return {
        severity: context.live && (d.kind !== 'tss' || stacksInUse(context).length > 0) ? errorIfUsed(uses) : 'warning',
        says: `is ${kindPhrase(d)} at ${hex(d.base)}${context.live ? ', which is not mapped' : ''}: bits 63:32 of its base are zero, while the GDT is at ${hex(high)}`,
        fix: `write base bits 63:32 into the descriptor's second quadword; ${hex(meant)} was probably meant`,
        fields: ['base'],
        also: ['tss', 'ist', 'io'],
        patch: context.live && { ...entryPatch(high, selector + 8, 0n, meant >> 32n), loose: 0n },
      };
    },
  ),
  entryRule(
    {
      id: 'tss-limit-too-small',
      layer: 'segment',
      severity: 'error',
      summary: "A TSS's limit is below the size of the structure.",
      explanation:
        'The manual asks for at least 0x67 (0x2b for a 16-bit TSS). LTR does not check; a task switch raises #TS, and so does a stack that lies beyond the limit. It usually means that the structure lacks a field.',
    },
    ({ quad, descriptor: d }, uses, context) => {
      const least = tssSize(bitsOf(d)) - 1;
      if (d.kind !== 'tss' || byteLimit(d) >= least) return undefined;
      const says = `is a TSS with limit ${hex(byteLimit(d))}, below the minimum ${hex(least)}`;
      const action = `check that the structure has all its ${least + 1} bytes, and set the limit to ${hex(least)}`;
      // The TSS in TR faults only where a stack lies beyond its limit, or at a task switch.
      const { live, cpu } = context;
      const isHeld = live && uses.every(({ origin }) => origin === 'register');
      const cutsStack = stacksInUse(context).some(
        (slot) => cpu.tr && switchStack({ ...cpu, cpl: 3 }, 0, 0, slot).reason === 'tss-limit',
      );
      return {
        severity: isHeld && !cutsStack ? 'warning' : errorIfUsed(uses, 'tss'),
        says,
        ...change(action, quad, { limit: least }),
        also: ['tss', 'ist'],
      };
    },
  ),
  entryRule(
    {
      id: 'tss-limit-too-large',
      layer: 'segment',
      severity: 'warning',
      summary: "A TSS's limit covers far more than a TSS and its I/O bitmap.",
      explanation:
        'G multiplies the limit by 4096, and some tutorials put the end address in the limit. Whatever lies behind the TSS can then be read as an I/O bitmap. Some working systems set G all the same.',
    },
    ({ quad, descriptor: d }) => {
      if (d.kind !== 'tss' || (!d.g && d.limit <= 0x1_0000 + IO_BITMAP_BYTES)) return undefined;
      const why = d.g ? 'G=1 (bit 55), so its limit counts pages and reaches' : 'limit';
      const limit = d.limit > 0x68 && d.limit <= 0x1_0000 ? d.limit : 0x67;
      return {
        severity: 'warning',
        says: `is a TSS with ${why} ${hex(byteLimit(d))}`,
        ...change("give the TSS's size minus 1, in bytes", quad, { limit, g: 0 }),
      };
    },
  ),
  {
    id: 'gate-target',
    layer: 'segment',
    madeBy: 'gate',
    severity: 'warning',
    summary: 'A call gate or a task gate leads nowhere.',
    explanation:
      'A far call through the gate, from the ring that its DPL admits, would fault on the descriptor that it names.',
    check: (context) =>
      context.entries.flatMap(({ selector, descriptor: gate }) => {
        if ((gate.kind !== 'call-gate' && gate.kind !== 'task-gate') || !gate.p) return [];
        const outcome = farTransfer({ ...context.cpu, cpl: gate.dpl }, 'call', selector, 0n);
        // The TSS's stacks and the gate's own halves have rules of their own.
        if (
          outcome.ok ||
          // A task is busy while it runs or has called another, and a gate leads back to it later.
          (outcome.reason === 'busy' && context.live) ||
          outcome.selector >> 2 !== gate.target >> 2 ||
          (outcome.vector === vectors.invalidTss && !context.cpu.tr)
        )
          return [];
        const as = gate.kind === 'task-gate' ? 'tss' : 'code';
        const who = `the target of the gate in entry ${selector >> 3}`;
        const draft = refusalDraft(context, { who, origin: 'gate', as, selector: gate.target, ring: 0 }, outcome);
        return {
          ...draft,
          severity: context.coversOtherData ? 'note' : 'warning',
          selector,
          subjects: [`entry ${selector >> 3}`],
          fields: ['target'],
          corrected: undefined,
        };
      }),
  },
  entryRule(
    {
      id: 'tss-open-to-ring-3',
      layer: 'segment',
      severity: 'note',
      summary: 'A TSS descriptor has a DPL above 0.',
      explanation:
        'Ring 3 does not need access to the TSS. In protected mode the DPL lets it switch to the task by a far jump.',
    },
    ({ quad, descriptor: d }) =>
      d.kind === 'tss' &&
      d.dpl > 0 && {
        severity: 'note',
        says: `is a TSS with DPL ${d.dpl}, which user code does not need`,
        ...change('set the DPL to 0', quad, { dpl: 0 }),
      },
  ),
];
