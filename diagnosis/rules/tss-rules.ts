// The contents of the TSS: its stacks and its I/O map.

import { gatesOf } from '../../capture/idt-gates.ts';
import { listed } from '../../x86/describe.ts';
import { gateLayout, writeField } from '../../x86/descriptor-layout.ts';
import { SHIFTS, shifted } from '../../x86/model/state.ts';
import { portAccess } from '../../x86/model/task-state.ts';
import { hex, range, readNumber } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { IO_BITMAP_BYTES, stackField, tssField, tssLayouts } from '../../x86/tss.ts';
import type { Patch } from '../patch.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { suitable } from './descriptor-fixes.ts';
import { gatePatch } from './gate-patches.ts';
import { hasTasks, isDue, liveGates, refusesSs0, ringThree, stackProblem, stacksInUse } from './tss-stacks.ts';

const severityOf = (context: RuleContext, slot: number): 'error' | 'warning' =>
  slot > 0 || ringThree(context) !== 'possible' ? 'error' : 'warning';

function tssPatch(
  { live }: RuleContext,
  where: string,
  offset: number,
  old: Uint8Array,
  meant: Uint8Array,
): Patch | undefined {
  const [before, after] = [readNumber(old, 0, old.length), readNumber(meant, 0, old.length)];
  return (
    live && {
      kind: 'linear',
      where,
      address: live.registers.segments.tr.base + BigInt(offset),
      size: old.length,
      text: old.length > 8 ? `${where} in their right places` : undefined,
      before,
      after,
    }
  );
}

function mislaid(context: RuleContext): Draft[] {
  const { tr } = context.cpu;
  const slots = stacksInUse(context);
  const slot = tr && context.live ? slots.find((candidate) => stackProblem(context, tr, candidate)) : undefined;
  if (!tr || slot === undefined) return [];
  // One whole slot further is a wrong index, not a wrong layout.
  const shift = SHIFTS.find(
    (by) =>
      (tr.bits !== 64 || by !== 8) &&
      // What comes before the stack pointer is padding, and no stack lies in the first page.
      !tr.bytes.subarray(4, 4 + by).some(Boolean) &&
      slots.every(
        (each) => tssField(tr.bits, shifted(tr, by).bytes, each ? `ist${each}` : stackField(tr.bits, 0)) >= 0x1000n,
      ) &&
      // Behind an empty link, the high word of a stack at 1 MiB would pass for the selector 0x10.
      (by !== -2 || readNumber(tr.bytes, 2, 2) !== 0n) &&
      slots.every((each) => !stackProblem(context, shifted(tr, by), each)),
  );
  if (shift === undefined) return [];
  const field = slot ? `ist${slot}` : stackField(tr.bits, 0);
  const offset = tssLayouts[tr.bits][field]?.[0] ?? 0;
  const value = tssField(tr.bits, shifted(tr, shift).bytes, field);
  return [
    {
      severity: severityOf(context, slots.at(-1) ?? 0),
      subjects: ['tss', 'ist', 'io'],
      selector: tr.selector,
      message: `In the TSS, ${stackProblem(context, tr, slot)}. A usable stack, ${hex(value)}, sits at byte ${hex(offset + shift)} and the CPU reads ${field.toUpperCase()} from byte ${hex(offset)}, so the structure is ${shift > 0 ? 'padded or mislaid' : 'mislaid'}.`,
      fix:
        tr.bits === 64
          ? 'pack the structure: 4 reserved bytes, then RSP0, in 104 bytes in all'
          : 'give every field 4 bytes, selectors too, in 104 bytes in all',
      patch: tssPatch(
        context,
        "the TSS's fields",
        4,
        tr.bytes.subarray(4, 0x5c),
        shifted(tr, shift).bytes.subarray(4, 0x5c),
      ),
    },
  ];
}

function ringStack(context: RuleContext): Draft[] {
  const { tr } = context.cpu;
  const problem = tr && stacksInUse(context).includes(0) && stackProblem(context, tr, 0);
  if (!tr || !problem) return [];
  const data = suitable(context, 'stack', 0);
  // A finding about the segment in SS0 is the same cause.
  const own =
    tr.bits === 64 || mislaid(context).length > 0 ? [] : [entrySubject(Number(tssField(tr.bits, tr.bytes, 'ss0')))];
  const segment =
    tr.bits === 64 ? '' : `, and SS0 to ${data === undefined ? 'the kernel data selector' : selectorHex(data)}`;
  const fix = `before entering ring 3, set ${stackField(tr.bits, 0).toUpperCase()} to the top of a mapped kernel stack${segment}`;
  return [
    {
      severity: isDue(context, tr) ? severityOf(context, 0) : 'note',
      subjects: [...own, 'tss'],
      selector: tr.selector,
      message: `In the TSS, ${problem}. An interrupt in ring 3 switches to that stack and faults.`,
      fix,
      patch:
        refusesSs0(context, tr) && data
          ? tssPatch(context, 'SS0', 8, tr.bytes.subarray(8, 10), Uint8Array.of(data, data >> 8))
          : undefined,
    },
  ];
}

function istStacks(context: RuleContext): Draft[] {
  const { tr } = context.cpu;
  const gates = gatesOf(context);
  if (tr?.bits !== 64 || gates.length === 0) return [];
  const spare = range(7)
    .map((index) => index + 1)
    .filter((slot) => !stackProblem(context, tr, slot) && gates.every(({ ist }) => ist !== slot));
  const counting = 'A gate counts from 1, and 0 means no switch: element 0 of an IST array is IST1';
  const about = { subjects: ['ist'], selector: tr.selector } as const;
  const broken = liveGates(context).find(({ ist }) => ist > 0 && stackProblem(context, tr, ist));
  if (broken) {
    const near = spare.find((slot) => Math.abs(slot - broken.ist) === 1);
    const message = `IDT gate ${broken.vector} names IST${broken.ist}, and in the TSS, ${stackProblem(context, tr, broken.ist)}.${near ? ` IST${near} holds a stack that no gate uses, so the index is off by one.` : ''}`;
    return [
      {
        ...about,
        severity: 'error',
        message,
        fix: near ? `put ${near} in the gate. ${counting}` : `set IST${broken.ist} to the top of a mapped stack`,
        patch: near
          ? gatePatch(context, broken.vector, (before) => writeField(before, gateLayout.count, near))
          : undefined,
      },
    ];
  }
  if (spare.length === 0 || gates.some(({ ist }) => ist > 0)) return [];
  const message = `${listed(spare.map((slot) => `IST${slot}`))} in the TSS is set, but every IDT gate has IST index 0, so no handler switches to it. The index may be off by one.`;
  return [
    { ...about, severity: 'warning', message, fix: `put ${spare[0]} in the gate that needs the stack. ${counting}` },
  ];
}

function ioMap(context: RuleContext): Draft[] {
  const { tr } = context.cpu;
  if (!tr || tr.bytes.length < 0x68) return [];
  const start = Number(tssField(tr.bits, tr.bytes, 'ioMapBase'));
  const end = Math.min(tr.limit, start + IO_BITMAP_BYTES);
  // A bitmap that somebody meant ends in a byte of ones.
  if (start >= 0x68 && tr.bytes[end] === 0xff) return [];
  const cpu = { ...context.cpu, cpl: 3 };
  const open = range(Math.max(0, Math.min(end, tr.bytes.length - 1) - start) * 8).filter(
    (port) => portAccess(cpu, port).ok,
  );
  if (open.length === 0) return [];
  const source =
    start < 0x68
      ? 'the TSS itself is read as the I/O bitmap'
      : `with limit ${hex(tr.limit)} the memory behind the TSS is read as an I/O bitmap, which lacks the closing 0xff`;
  const message = `The I/O map base is ${hex(start)}, so ${source}. Ring 3 may use ${open.length} ports, from ${hex(open[0] ?? 0)} to ${hex(open.at(-1) ?? 0)}.`;
  const fix = 'for no bitmap, set the I/O map base (byte 0x66) to 0x68 and the TSS limit to 0x67';
  return [
    {
      severity: ringThree(context) === 'running' || (ringThree(context) && !hasTasks(context)) ? 'warning' : 'note',
      subjects: ['io'],
      selector: tr.selector,
      message,
      fix,
    },
  ];
}

export const tssRules: readonly Rule[] = [
  {
    id: 'tss-layout',
    layer: 'task',
    madeBy: 'use',
    severity: 'error',
    summary: "The TSS's fields sit a few bytes off.",
    explanation:
      'RSP0 is at byte 4, so a compiler pads a structure that is not packed. gdtlab reports this when the stacks in use are unusable where they belong and usable a few bytes away.',
    check: mislaid,
  },
  {
    id: 'tss-stack',
    layer: 'task',
    madeBy: 'use',
    severity: 'error',
    summary: "The TSS's ring 0 stack is not usable.",
    explanation:
      'An interrupt from ring 3 takes RSP0, or SS0 and ESP0, unless its gate names an IST slot. It is a warning while the kernel has ring 3 code but no gate or system call for it yet. It is a note while the stack is still 0 and ring 3 has not been entered, between two processes, and for one of several tasks that is in ring 0.',
    check: ringStack,
  },
  {
    id: 'ist-stack',
    layer: 'task',
    madeBy: 'use',
    severity: 'error',
    summary: 'An IDT gate and the TSS disagree about an IST slot.',
    explanation:
      'A gate that names an empty or unmapped slot is an error. Slots that are filled while no gate names any get a warning.',
    check: istStacks,
  },
  {
    id: 'io-map',
    layer: 'task',
    madeBy: 'use',
    severity: 'warning',
    summary: 'The I/O map hands out ports by accident.',
    explanation:
      'An I/O map base inside the TSS, or a limit that takes in memory behind it, makes every zero bit there an open port. Without ring 3 code it is a note.',
    check: ioMap,
  },
];
