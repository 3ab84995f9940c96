// What a table as a whole has and lacks.

import { isTextbook, unscramble } from '../../tables/descriptor-heuristics.ts';
import { isForUnrealMode } from '../../tables/roles.ts';
import { kindPhrase, listed } from '../../x86/describe.ts';
import { decode, isCode, isData, isWritable } from '../../x86/descriptor.ts';
import { quadHex } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { isUserCode } from '../selector-uses.ts';
import { change, suitable } from './descriptor-fixes.ts';

function nullEntry({ cpu, partial, uses, roles, live }: RuleContext): Draft[] {
  const quad = cpu.gdt.quads[0] ?? 0n;
  if (quad === 0n || partial) return [];
  const about = { subjects: [entrySubject(0)], selector: 0 };
  if (!isTextbook(quad)) {
    return [
      {
        ...about,
        severity: 'note',
        message: `Entry 0 is ${quadHex(quad)}. The CPU never reads it.`,
        fix: 'nothing, if it holds the LGDT operand on purpose',
      },
    ];
  }
  const code = uses.find((use) => use.as === 'code' && use.refusal);
  const lacksCode = isCode(decode(quad)) && (code !== undefined || (!live && roles.code === undefined));
  return [
    {
      selector: 0,
      subjects: lacksCode ? ['table'] : about.subjects,
      severity: lacksCode ? 'error' : 'warning',
      message: `Entry 0 is ${kindPhrase(decode(quad))}, but selector 0 is the null selector and can never load it.`,
      fix: 'put a null descriptor first, so that this one becomes 0x08',
    },
  ];
}

function kernelSegments(context: RuleContext): Draft[] {
  const { roles, live, mode, entries, capture } = context;
  if (live || context.partial) return [];
  if (roles.code === undefined && capture.generated && isForUnrealMode(capture.generated.table)) {
    const message =
      'The table has only data, so it serves to lift the limits of real mode. Protected mode needs a code segment.';
    return [
      { severity: 'note', subjects: ['entry code'], selector: null, message, fix: 'nothing, if it is for unreal mode' },
    ];
  }
  if (roles.code === undefined) {
    return [
      {
        severity: 'error',
        subjects: ['table'],
        selector: null,
        message: 'The table has no code segment.',
        fix: `add one: ${mode === 'long' ? '0x00af9b000000ffff' : '0x00cf9b000000ffff'}`,
      },
    ];
  }
  if (capture.generated?.table.roles.data !== undefined) return [];
  const next = entries.find(({ selector }) => selector === (roles.code ?? 0) + 8);
  if (
    next &&
    isData(next.descriptor) &&
    next.descriptor.dpl === 0 &&
    !isWritable(next.descriptor) &&
    next.selector !== roles.data
  ) {
    const message = `Entry ${next.selector >> 3} follows the kernel code but is read-only data, which SS cannot hold. ${selectorHex(roles.data ?? 0)} was taken as the kernel data in its place.`;
    return [
      {
        severity: 'warning',
        subjects: [entrySubject(next.selector)],
        selector: next.selector,
        message,
        ...change('name the kernel data with --data, or set W (bit 41)', next.quad, { type: next.descriptor.type | 2 }),
      },
    ];
  }
  if (roles.data !== undefined || mode === 'long') return [];
  const message = 'The table has no ring 0 data segment, so in protected mode SS and DS cannot be loaded.';
  return [
    { severity: 'warning', subjects: ['entry data'], selector: null, message, fix: 'add one: 0x00cf93000000ffff' },
  ];
}

function userStack(context: RuleContext): Draft[] {
  const code = context.entries.find(({ descriptor, quad }) => isUserCode(descriptor) && !unscramble(quad));
  const declined = context.capture.generated?.table.roles.userCode === 'none';
  const declared = context.capture.generated?.table.roles.userCode !== undefined;
  const missing = context.live ? suitable(context, 'stack', 3) === undefined : context.roles.userData === undefined;
  if (!code || declined || context.partial || !missing) return [];
  const crashed = context.uses.find((use) => use.origin === 'crash' && use.as === 'stack' && use.ring === 3);
  return [
    {
      severity: declared || crashed ? 'error' : context.live ? 'note' : 'warning',
      subjects: [crashed ? entrySubject(crashed.selector) : 'entry user stack'],
      selector: code.selector | 3,
      message: `Entry ${code.selector >> 3} is ring 3 code, but there is no ring 3 writable data for its stack. Ring 3 cannot have a null SS, so IRET to it raises #GP.`,
      fix: 'add user data, 0x00cff3000000ffff, and give its selector to IRET with RPL 3',
    },
  ];
}

function changed({ capture }: RuleContext): Draft[] {
  const { by, selectors } = capture.generated?.table.reading?.changed ?? {};
  if (!selectors) return [];
  return [
    {
      severity: 'warning',
      subjects: ['entry changed'],
      selector: null,
      message: `${by ? `The table is changed at run time, by ${by}` : 'A TSS descriptor has neither a base nor a limit, which code has to fill in at run time'}. So ${listed(selectors.map(selectorHex))} may differ from the file, and ${selectors.length > 1 ? 'were' : 'was'} not judged.`,
      fix: 'judge the table that the kernel really loads: `gdtlab check KERNEL`, or `gdtlab run --` before the command that starts QEMU',
    },
  ];
}

function sysretOrder({ mode, roles, live }: RuleContext): Draft[] {
  const { userCode, userData } = roles;
  if (mode !== 'long' || live || userCode === undefined || userData === undefined || userCode - userData === 8)
    return [];
  const message = `User code (${selectorHex(userCode)}) does not directly follow user data (${selectorHex(userData)}), so no value of STAR makes SYSRET name both.`;
  return [
    {
      severity: 'note',
      subjects: ['star'],
      selector: userCode,
      message,
      fix: 'if the kernel uses SYSRET, put user data directly before 64-bit user code',
    },
  ];
}

export const tableRules: readonly Rule[] = [
  {
    id: 'changed-at-run-time',
    layer: 'layout',
    severity: 'warning',
    summary: "The file's own code writes to the table.",
    explanation:
      'The entries that it writes to are not judged, as the file holds only a part of them. `check` and `run` judge the table that is loaded.',
    check: changed,
  },
  {
    id: 'null-entry',
    layer: 'table',
    severity: 'error',
    summary: 'Entry 0 is not null.',
    explanation:
      'The CPU never reads entry 0, and some loaders keep the LGDT operand there, which gets a note. A segment in that slot means that the null descriptor was forgotten.',
    check: nullEntry,
  },
  {
    id: 'kernel-segment-missing',
    layer: 'layout',
    severity: 'error',
    summary: 'The table lacks code or a stack for ring 0.',
    explanation:
      '64-bit code can do without a data segment; protected mode cannot. The rule also speaks when inference passed over a data entry that would not have loaded.',
    check: kernelSegments,
  },
  {
    id: 'user-stack-missing',
    layer: 'layout',
    severity: 'error',
    summary: 'There is ring 3 code but no ring 3 stack segment.',
    explanation:
      'Even in 64-bit mode, ring 3 needs a writable data descriptor in SS. It is an error if the user code was named or entered. Otherwise a table gets a warning, and a running kernel a note.',
    check: userStack,
  },
  {
    id: 'sysret-order',
    layer: 'layout',
    severity: 'note',
    summary: 'The order of the user segments rules out SYSRET.',
    explanation: 'This matters only to a kernel that uses SYSRET; `check` reads STAR and judges that.',
    check: sysretOrder,
  },
];
