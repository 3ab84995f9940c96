// Whether each CPU has a TSS: loaded, mapped, and its own.

import { gatesOf } from '../../capture/idt-gates.ts';
import { listed } from '../../x86/describe.ts';
import { hex } from '../../x86/numbers.ts';
import { isNull, selectorHex } from '../../x86/selector.ts';
import { faultOf, suspects } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import { accessAt, type RuleContext } from '../rule-context.ts';
import { suitable } from './descriptor-fixes.ts';
import { ringThree, stacksInUse } from './tss-stacks.ts';

function notLoaded(context: RuleContext): Draft[] {
  const { live, roles } = context;
  if (live ? !isNull(live.registers.segments.tr.selector) : roles.tss !== undefined) return [];
  // A kernel that crashed on its way to LTR, or at it, has another fault.
  const fault = faultOf(context);
  if (fault?.registers.cpl === 0 && (fault.instruction?.operation?.op === 'ltr' || !suspects(context).includes('ist')))
    return [];
  const ring = ringThree(context);
  const gate = gatesOf(context).find(({ ist }) => ist > 0);
  if (!ring && !gate) return [];
  const tss = suitable(context, 'tss', 0);
  const intended = live && ring === 'prepared';
  const sure = gate || ring === 'running' || (ring === 'prepared' && tss !== undefined);
  const need = gate
    ? `IDT gate ${gate.vector} takes its stack from IST${gate.ist}`
    : `${ring === 'running' ? 'The CPU runs in ring 3' : 'The table has ring 3 code'}, and an interrupt there takes its stack from the TSS`;
  return [
    {
      severity: sure ? 'error' : intended ? 'warning' : 'note',
      subjects: ['tss', 'ist'],
      selector: tss ?? null,
      message: `${need}, but ${live ? 'TR is null: LTR has not loaded a TSS' : 'there is no TSS to load'}.`,
      fix:
        tss === undefined ? 'add a TSS with a ring 0 stack, and load it with LTR' : `run LTR with ${selectorHex(tss)}`,
    },
  ];
}

function unmapped(context: RuleContext): Draft[] {
  const tr = context.live?.registers.segments.tr;
  const hole =
    tr &&
    !isNull(tr.selector) &&
    [0n, 0x67n].map((offset) => tr.base + offset).find((address) => accessAt(context, address) === 'none');
  if (!tr || typeof hole !== 'bigint') return [];
  const message = `The TSS at ${hex(tr.base)} is not mapped${hole === tr.base ? '' : ` at ${hex(hole)}`}, so any interrupt that takes its stack from it faults.`;
  const severity = stacksInUse(context).length > 0 ? 'error' : 'warning';
  return [
    {
      severity,
      subjects: ['tss', 'ist', 'io'],
      selector: tr.selector,
      message,
      fix: "put the TSS's linear address in the descriptor, and keep it mapped in every address space",
      fields: ['base'],
    },
  ];
}

function shared(context: RuleContext): Draft[] {
  const { live, capture } = context;
  const tr = live?.registers.segments.tr;
  if (!tr || isNull(tr.selector)) return [];
  const holders = capture.cpus.filter(
    ({ registers }) => !isNull(registers.segments.tr.selector) && registers.segments.tr.base === tr.base,
  );
  // Kernels that switch page tables per CPU can keep different TSSes at one address; the same CR3 or bytes rule that out.
  const same = holders.filter(
    (cpu) => cpu.registers.cr3 === live.registers.cr3 || String(cpu.tss) === String(live.tss),
  );
  if (same.length < 2) return [];
  const message = `CPUs ${listed(same.map(({ index }) => String(index)))} share the TSS at ${hex(tr.base)}, so their interrupts run on one stack.`;
  return [
    {
      severity: stacksInUse(context).length > 0 ? 'error' : 'warning',
      subjects: ['entry shared'],
      selector: tr.selector,
      message,
      fix: 'give each CPU a TSS and a descriptor of its own',
    },
  ];
}

export const taskRegisterRules: readonly Rule[] = [
  {
    id: 'tss-not-loaded',
    isOfMissingStep: true,
    layer: 'task mapping',
    severity: 'error',
    summary: 'Ring 3 or an IST gate needs a TSS, and none is loaded.',
    explanation:
      'It is an error once ring 3 runs, a gate names an IST slot, or the kernel has both a TSS descriptor and a way in from ring 3. Ring 3 descriptors alone get a note. QEMU aborts when a 32-bit guest takes such an interrupt.',
    check: notLoaded,
  },
  {
    id: 'tss-unmapped',
    layer: 'task mapping',
    severity: 'error',
    summary: 'The loaded TSS is not mapped.',
    explanation: 'LTR does not read the TSS, so a wrong base shows only at the first stack switch.',
    check: unmapped,
  },
  {
    id: 'tss-shared',
    layer: 'task',
    severity: 'error',
    summary: 'Several CPUs have loaded one TSS.',
    explanation:
      'They switch to the same stacks, and overwrite each other when they are interrupted together. It is a warning while nothing takes a stack from the TSS.',
    check: shared,
  },
];
