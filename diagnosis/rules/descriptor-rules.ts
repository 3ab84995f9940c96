// Descriptors that are malformed, whatever they are used for.

import { looksMeant, unscramble } from '../../tables/descriptor-heuristics.ts';
import { kindPhrase } from '../../x86/describe.ts';
import { isAccessed, isCode, isGate } from '../../x86/descriptor.ts';
import { BUSY_BIT } from '../../x86/descriptor-layout.ts';
import { farTransfer } from '../../x86/model/transfer.ts';
import { hex, quadHex } from '../../x86/numbers.ts';
import { EFER } from '../../x86/register-bits.ts';
import type { Rule } from '../rule.ts';
import { change } from './descriptor-fixes.ts';
import { entryRule, errorIfUsed } from './entry-rule.ts';

export const descriptorRules: readonly Rule[] = [
  entryRule(
    {
      id: 'descriptor-scrambled',
      layer: 'layout',
      basis: 'pattern',
      severity: 'error',
      summary: 'The fields of a descriptor are in the wrong order.',
      explanation:
        'Undoing one common mix-up (byte order, swapped dwords, swapped bytes or nibbles) turns the entry into a textbook flat segment.',
    },
    ({ quad }, uses) => {
      // A far jump to an entry that reads as a TSS switches tasks, and marks it busy.
      const wasEntered = uses.some(({ register }) => register === 'tr');
      const meant = unscramble(wasEntered ? quad & ~BUSY_BIT : quad);
      const severity = wasEntered || uses.some((use) => use.refusal) ? 'error' : 'warning';
      return (
        meant && {
          severity,
          says: `is ${quadHex(quad)}, which looks like a flat segment with ${meant.what}`,
          fix: `write it as ${quadHex(meant.corrected)}`,
          corrected: meant.corrected,
          isRoot: wasEntered,
        }
      );
    },
  ),
  entryRule(
    {
      id: 'long-and-default-size',
      layer: 'descriptor',
      severity: 'error',
      summary: 'A code descriptor has both L and D set.',
      explanation:
        'The combination is reserved. In long mode, hardware raises #GP on any transfer to it; QEMU lets a far jump or return through.',
    },
    ({ quad, selector, descriptor }, uses, context) => {
      if (!isCode(descriptor) || !descriptor.l) return undefined;
      const outcome = farTransfer({ ...context.cpu, mode: 'long' }, 'jmp', selector, 0n);
      if (outcome.ok || outcome.reason !== 'long-and-default') return undefined;
      const says =
        'has both L=1 (bit 53) and D=1 (bit 54). In long mode, hardware raises #GP on entering it, though QEMU does not';
      if (context.mode === 'long' || (context.live?.registers.efer ?? 0n) & EFER.LME) {
        return {
          severity: errorIfUsed(uses, 'code'),
          says,
          ...change('clear D', quad, { db: 0 }),
          fields: ['l', 'db'],
        };
      }
      return { severity: 'warning', says, ...change('for 32-bit code, clear L', quad, { l: 0 }), fields: ['l', 'db'] };
    },
  ),
  entryRule(
    {
      id: 'system-bit-clear',
      layer: 'descriptor',
      severity: 'error',
      summary: 'An entry has a system type that a GDT cannot use.',
      explanation:
        'With S=0 the type field names a TSS, an LDT or a gate. Reserved types, and interrupt and trap gates, are of no use in a GDT, and long mode has no 16-bit TSS and no task gate. Most often S was forgotten in code or data.',
    },
    ({ quad, descriptor: d }, uses, { mode }) => {
      const flat = (quad & 0xff0f_00ff_ffff_ffffn) === 0x000f_0000_0000_ffffn;
      const useless = d.kind === 'reserved' || d.kind === 'interrupt-gate' || d.kind === 'trap-gate';
      // Firecracker's TSS is flat too, and says so with its busy type.
      if (d.s || !d.p || !(useless || (flat && d.kind === 'ldt'))) return undefined;
      const severity = errorIfUsed(uses);
      if (mode === 'long' && (d.type === 1 || d.type === 3)) {
        return {
          severity,
          says: 'is a 16-bit TSS, which long mode does not have',
          ...change('use type 0x9, in a 16-byte descriptor', quad, { type: 9 }),
        };
      }
      const says = `has S=0 (bit 44), which makes it ${d.kind === 'reserved' ? `a system descriptor ${kindPhrase(d)}` : kindPhrase(d)}`;
      return { severity, says, ...change(`for ${d.type & 8 ? 'code' : 'data'}, set S`, quad, { s: 1 }) };
    },
  ),
  entryRule(
    {
      id: 'not-present',
      layer: 'descriptor',
      severity: 'error',
      summary: 'A descriptor has P clear.',
      explanation: 'Loading it raises #NP, or #SS for a stack.',
    },
    ({ quad, descriptor }, uses) => {
      const needed = uses.some((use) => use.refusal?.reason.endsWith('not-present'));
      if (descriptor.p || !(needed || descriptor.s || descriptor.kind === 'tss' || looksMeant(quad))) return undefined;
      const who = uses.find((use) => use.refusal)?.who;
      const says = `is ${kindPhrase(descriptor)} that is not present (P=0, bit 47)${needed ? `, and ${who} names it` : ''}`;
      return {
        severity: needed ? errorIfUsed(uses) : 'warning',
        mattersOnlyInUse: true,
        says,
        ...change('set P', quad, { p: 1 }),
      };
    },
  ),
  entryRule(
    {
      id: 'base-ignored',
      layer: 'segment',
      severity: 'warning',
      summary: '64-bit code has a base, which the CPU ignores.',
      explanation: 'In 64-bit mode only FS, GS, the TSS and the LDT have a base.',
    },
    ({ quad, descriptor: d }, uses, { mode }) =>
      mode === 'long' &&
      !uses.some(({ register }) => register === 'fs' || register === 'gs') &&
      isCode(d) &&
      d.l === 1 &&
      d.base !== 0n && {
        severity: 'warning',
        says: `is 64-bit code with base ${hex(d.base)}, which the CPU takes as 0`,
        ...change('unless FS or GS is loaded from it, clear the base', quad, { base: 0 }),
      },
  ),
  entryRule(
    {
      id: 'reserved-flag',
      layer: 'segment',
      severity: 'note',
      summary: 'L is set on something other than code, or AVL is set.',
      explanation:
        'The manual asks for L=0 outside 64-bit code, and leaves AVL to software. No CPU checks either, and working kernels set them.',
    },
    ({ quad, descriptor: d }) => {
      if (isGate(d) || d.kind === 'reserved') return undefined;
      if (d.l && !isCode(d))
        return {
          severity: 'note',
          variant: 'l',
          says: `is ${kindPhrase(d)} with L=1 (bit 53), which means something only for code`,
          ...change('clear L', quad, { l: 0 }),
        };
      return (
        d.avl === 1 && {
          severity: 'note',
          says: 'has AVL set (bit 52), which the CPU ignores',
          ...change('unless the kernel uses it, clear it', quad, { avl: 0 }),
        }
      );
    },
  ),
  entryRule(
    {
      id: 'accessed-bit-clear',
      layer: 'segment',
      severity: 'note',
      summary: 'A segment has its accessed bit clear.',
      explanation: 'The CPU sets the bit at the first load, which faults if the table is on a read-only page by then.',
    },
    ({ quad, descriptor: d }, _, { live }) =>
      !live &&
      d.s === 1 &&
      !isAccessed(d) && {
        severity: 'note',
        says: 'has A=0 (bit 40), so the CPU writes to the table when it first loads it',
        ...change('set A if the table is ever read-only', quad, { type: d.type | 1 }),
      },
  ),
];
