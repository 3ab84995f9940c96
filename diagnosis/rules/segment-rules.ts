// Code and data segments that do not suit their use.

import { kindName } from '../../x86/describe.ts';
import {
  byteLimit,
  type Descriptor,
  isCode,
  isConforming,
  isData,
  isExpandDown,
  isGate,
} from '../../x86/descriptor.ts';
import { extent } from '../../x86/model/access.ts';
import { hex } from '../../x86/numbers.ts';
import type { Rule } from '../rule.ts';
import type { RuleContext, Use } from '../rule-context.ts';
import { hasUserCode } from '../selector-uses.ts';
import { change } from './descriptor-fixes.ts';
import { entryRule, errorIfUsed } from './entry-rule.ts';

const FLAT = { limit: 0xf_ffff, g: 1 };

/** Whether the CPU applies this segment's base, limit and size. 64-bit code ignores those of data as well. */
function isChecked(descriptor: Descriptor, { mode, live }: RuleContext): boolean {
  if (isCode(descriptor)) return mode === 'protected' ? !(descriptor.l && live) : !descriptor.l;
  return isData(descriptor) && (mode === 'protected' || live?.registers.mode === 'compatibility');
}

const isKernelCode = (use: Use): boolean => use.as === 'code' && use.ring === 0;

export const segmentRules: readonly Rule[] = [
  entryRule(
    {
      id: 'zero-limit',
      layer: 'segment',
      severity: 'error',
      summary: 'A segment in use has no room, outside 64-bit mode.',
      explanation:
        'Only 64-bit code ignores limits. Elsewhere a limit of 0 leaves one byte, and hardware faults on the first access past it; QEMU does not check. Unused placeholders are left alone.',
    },
    ({ quad, descriptor: d }, uses, context) => {
      if (
        isGate(d) ||
        !isChecked(d, context) ||
        isExpandDown(d) ||
        byteLimit(d) > (isCode(d) ? 3 : 0) ||
        uses.length === 0
      )
        return undefined;
      // A kernel may park an empty segment in FS or GS on purpose.
      const parked = uses.every(({ register }) => register === 'fs' || register === 'gs');
      const says = `is ${kindName(d)} with limit ${d.limit}, so hardware faults on any offset above that; QEMU does not check`;
      return {
        severity: parked ? 'note' : 'error',
        says,
        ...change('for a flat segment, set limit 0xfffff and G', quad, FLAT),
      };
    },
  ),
  entryRule(
    {
      id: 'empty-expand-down',
      layer: 'segment',
      severity: 'error',
      summary: 'An expand-down segment with the largest limit is empty.',
      explanation:
        'The valid offsets of expand-down data lie above the limit. A stack does not need this bit. 64-bit code ignores it, and QEMU ignores it always.',
    },
    ({ quad, descriptor: d }, uses, context) => {
      if (!isData(d) || extent(d).first <= extent(d).last) return undefined;
      const says = `is expand-down (bit 42) with limit ${hex(byteLimit(d))}. Only offsets above the limit are valid, so outside 64-bit code hardware faults on every access`;
      const severity = isChecked(d, context) ? errorIfUsed(uses) : 'note';
      return {
        severity,
        says,
        mattersOnlyInUse: true,
        ...change('clear bit 42, which a stack does not need', quad, { type: d.type & ~4 }),
      };
    },
  ),
  entryRule(
    {
      id: 'code-size-mismatch',
      layer: 'segment',
      severity: 'error',
      summary: "The kernel's code segment does not have the size that the mode calls for.",
      explanation:
        'Without L, a long-mode kernel lands in compatibility mode and its 64-bit code is decoded as 32-bit. Outside long mode L is ignored. Flat code without D runs as 16-bit code.',
    },
    ({ quad, descriptor: d }, uses, { mode, live }) => {
      if (!isCode(d) || !uses.some((use) => use.origin !== 'crash' && isKernelCode(use))) return undefined;
      if (mode === 'long' && !d.l && !live) {
        const says = `is the kernel's code but has L=0 (bit 53), so the far jump lands in compatibility mode, not in 64-bit mode`;
        return { severity: 'error', says, ...change('set L and clear D', quad, { l: 1, db: 0 }) };
      }
      if (mode === 'long' || d.db || !(d.l || d.g)) return undefined;
      const says = `is the kernel's code and has D=0 (bit 54)${d.l ? ' and L=1, which only long mode reads' : ' with a page-granular limit'}, so it runs as 16-bit code`;
      return { severity: 'warning', says, ...change('for 32-bit code, set D and clear L', quad, { l: 0, db: 1 }) };
    },
  ),
  entryRule(
    {
      id: 'granularity-missing',
      layer: 'segment',
      severity: 'warning',
      summary: 'The largest limit is set without G.',
      explanation:
        'Limit 0xfffff covers 4 GiB with G=1 and only 1 MiB without it. QEMU does not check limits, so the kernel fails only on hardware. A 16-bit segment that is not in use gets a note: 1 MiB suits the way back to real mode.',
    },
    ({ quad, descriptor: d }, uses, context) =>
      !isGate(d) &&
      isChecked(d, context) &&
      d.limit === 0xf_ffff &&
      !d.g && {
        severity: d.db || uses.length > 0 ? 'warning' : 'note',
        mattersOnlyInUse: true,
        says: 'has limit 0xfffff with G=0 (bit 55), so it ends at 1 MiB and not at 4 GiB',
        ...change('set G', quad, { g: 1 }),
      },
  ),
  entryRule(
    {
      id: 'stack-16-bit',
      layer: 'segment',
      severity: 'warning',
      summary: '32-bit code has a stack segment with B clear.',
      explanation: 'With B=0, pushes and pops use SP and not ESP, so the stack wraps within the first 64 KiB.',
    },
    ({ quad, descriptor: d }, uses, context) => {
      const stack = uses.find((use) => use.as === 'stack');
      if (!stack || !isData(d) || d.db || !isChecked(d, context) || byteLimit(d) <= 0xffff) return undefined;
      const code = context.uses.find((use) => use.as === 'code' && use.ring === stack.ring);
      const runs = context.cpu.gdt.slots[(code?.selector ?? 0) >> 3];
      const says = 'is the stack of 32-bit code but has B=0 (bit 54), so pushes use SP and wrap at 64 KiB';
      return (
        runs && isCode(runs) && runs.db === 1 && { severity: 'warning', says, ...change('set B', quad, { db: 1 }) }
      );
    },
  ),
  entryRule(
    {
      id: 'conforming-kernel-code',
      layer: 'segment',
      severity: 'error',
      summary: "The kernel's code is conforming, in a table with ring 3 code.",
      explanation:
        'A gate into conforming code keeps the privilege of the caller, so handlers would run in ring 3 and fault on their first privileged instruction. It is an error once an IDT gate names the entry. In a kernel with no such gate it is a note.',
    },
    ({ quad, descriptor: d }, uses, context) => {
      const { entries, live } = context;
      if (!isConforming(d) || d.dpl !== 0 || !hasUserCode(entries)) return undefined;
      const other = entries.some(
        ({ descriptor }) => isCode(descriptor) && descriptor.dpl === 0 && !isConforming(descriptor),
      );
      if (other && !uses.some(isKernelCode)) return undefined;
      const says =
        "is the kernel's code and is conforming (bit 42), so an interrupt or a system call from ring 3 stays in ring 3";
      const isEntered = uses.some((use) => use.origin === 'gate');
      const severity = !other && isEntered ? 'error' : live && !isEntered ? 'note' : 'warning';
      return { severity, says, ...change('clear bit 42', quad, { type: d.type & ~4 }) };
    },
  ),
];
