// Segment registers that do not cover what the CPU uses them for.

import { isRealModeLeftover } from '../../tables/hidden-caches.ts';
import { listed } from '../../x86/describe.ts';
import { isCode } from '../../x86/descriptor.ts';
import { access } from '../../x86/model/access.ts';
import { hex } from '../../x86/numbers.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { cacheSegment } from '../../x86/registers.ts';
import { isNull, segmentRegisters, selectorHex } from '../../x86/selector.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';

function leftoverDrafts({ live, capture }: RuleContext): Draft[] {
  const registers = live?.registers;
  if (registers?.mode !== 'protected' || registers.flags & FLAGS.VM || capture.fault) return [];
  const left = segmentRegisters.filter((register) => {
    const cache = registers.segments[register];
    return (
      isRealModeLeftover(cache) &&
      (!isNull(cache.selector) || register === 'cs' || register === 'ss' || register === 'ds')
    );
  });
  if (left.length === 0) return [];
  const message = `${listed(left.map((register) => register.toUpperCase()))} ${left.length > 1 ? 'keep' : 'keeps'} the 64 KiB segment of real mode. Hardware faults on an offset above 0xffff, and on reloading the selector.`;
  return [
    {
      // Compilers use neither FS nor GS of their own accord.
      severity: left.every((register) => register === 'fs' || register === 'gs') ? 'note' : 'warning',
      subjects: ['entry real mode'],
      selector: null,
      message,
      fix: 'after setting CR0.PE, far-jump to the code segment and load every data segment register',
    },
  ];
}

function pointerDrafts(context: RuleContext): Draft[] {
  const registers = context.live?.registers;
  if (!registers || registers.mode === 'long' || registers.flags & FLAGS.VM) return [];
  const { segments, general, ip } = registers;
  const esp = BigInt.asUintN(32, general.rsp ?? 0n);
  if (registers.mode === 'real') {
    const unreal = segmentRegisters.find((register) => segments[register].limit > 0xffff);
    const high = [esp, BigInt.asUintN(32, general.rbp ?? 0n)].findIndex((pointer) => pointer > segments.ss.limit + 1);
    if (!unreal || high < 0 || context.live?.borrowedFrom) return [];
    const message = `This is unreal mode: ${unreal.toUpperCase()} has limit ${hex(segments[unreal].limit)}, but SS still has ${hex(segments.ss.limit)} and ${high ? 'EBP' : 'ESP'} is above that. Hardware raises #SS on an access through it; QEMU does not check.`;
    const fix = 'load SS too with the 4 GiB data descriptor before leaving protected mode';
    return [
      {
        severity: high ? 'warning' : 'error',
        subjects: [entrySubject(segments.ss.selector)],
        selector: null,
        message,
        fix,
      },
    ];
  }
  const stack = cacheSegment(segments.ss, 'protected');
  const top = BigInt.asUintN(stack.db ? 32 : 16, esp - 1n);
  const pointers = [
    { name: 'EIP', shown: ip, register: 'cs', kind: 'fetch', offset: ip },
    { name: 'ESP', shown: esp, register: 'ss', kind: 'write', offset: top },
  ] as const;
  return pointers.flatMap(({ name, shown, register, kind, offset }) => {
    const { selector, limit } = segments[register];
    const segment = cacheSegment(segments[register], 'protected');
    const outcome = access({ mode: 'protected' }, selector, segment, {
      kind,
      register,
      offset,
      size: 1,
    });
    // A stack pointer of 0 has not been set up yet, and a halted CPU points one past its last instruction.
    if (
      outcome.ok ||
      !outcome.reason.endsWith('limit') ||
      shown === 0n ||
      (isCode(segment) && registers.halted && ip === BigInt(limit) + 1n)
    )
      return [];
    const message = `${name} is ${hex(shown)}, outside the segment in ${register.toUpperCase()} (${selectorHex(selector)}, limit ${hex(limit)}). Hardware faults here; QEMU does not check limits.`;
    return {
      severity: 'error',
      subjects: [entrySubject(selector)],
      selector,
      message,
      fix: 'load a segment that covers it: a flat one has limit 0xfffff and G=1',
      fields: ['limit', 'g'],
      variant: name,
    };
  });
}

export const registerRules: readonly Rule[] = [
  {
    id: 'pointer-outside-segment',
    layer: 'register',
    severity: 'error',
    summary: 'The instruction or stack pointer lies outside its segment.',
    explanation:
      'QEMU runs on where hardware raises #GP or #SS. In unreal mode, compiled code reaches its locals through SS, so SS needs the large limit as much as DS.',
    check: pointerDrafts,
  },
  {
    id: 'real-mode-segment',
    isOfMissingStep: true,
    layer: 'register',
    severity: 'warning',
    summary: 'A segment register was not loaded after the switch to protected mode.',
    explanation: 'It keeps its real-mode base and its 64 KiB limit, with a paragraph number in place of a selector.',
    check: leftoverDrafts,
  },
];
