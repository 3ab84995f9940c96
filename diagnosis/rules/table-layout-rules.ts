// How the GDT lies in memory: its limit, its alignment and the rights of its page.

import { isTextbook, unscramble } from '../../tables/descriptor-heuristics.ts';
import { tableBytes } from '../../tables/table.ts';
import { listed } from '../../x86/describe.ts';
import { isAccessed, isBusy } from '../../x86/descriptor.ts';
import { ACCESSED_BIT } from '../../x86/descriptor-layout.ts';
import { hex, quadHex, readNumber, toBytes } from '../../x86/numbers.ts';
import { CR0 } from '../../x86/register-bits.ts';
import { isLocal, isNull, selectorHex } from '../../x86/selector.ts';
import { PAGE_ERROR } from '../../x86/vectors.ts';
import type { Draft, Rule } from '../rule.ts';
import { accessAt, type RuleContext } from '../rule-context.ts';

export function shiftedEntry({ cpu, capture }: RuleContext): { offset: number; quad: bigint } | undefined {
  const { quads } = cpu.gdt;
  const bytes = capture.generated ? tableBytes(capture.generated.table) : toBytes(quads);
  const explained = (quad = 0n): boolean => isTextbook(quad) || unscramble(quad) !== undefined;
  for (let offset = 1; offset + 7 <= bytes.length; offset++) {
    // A flat 4 GiB segment or 64-bit code: the access byte has P and S, and the flags byte is one of three.
    if (
      offset % 8 === 0 ||
      ((bytes[offset + 5] ?? 0) & 0x90) !== 0x90 ||
      ![0xcf, 0xaf, 0x20].includes(bytes[offset + 6] ?? 0)
    )
      continue;
    const quad = readNumber(bytes, offset, 8);
    if (isTextbook(quad) && !explained(quads[(offset + 5) >> 3]) && !cpu.gdt.slots[((offset + 5) >> 3) - 1]?.wide)
      return { offset, quad };
  }
  return undefined;
}

function misaligned(context: RuleContext): Draft[] {
  const found = context.partial ? undefined : shiftedEntry(context);
  if (!found) return [];
  const broken = context.uses.some((use) => use.refusal) || (!context.live && context.roles.code === undefined);
  const message = `The descriptor ${quadHex(found.quad)} starts at byte ${found.offset} of the table, which is not a multiple of 8: an entry before it has the wrong size, or the base is off.`;
  const fix = 'make every descriptor exactly 8 bytes: dw, dw, db, db, db, db, or a packed structure';
  return [
    { severity: broken ? 'error' : 'warning', subjects: ['table', 'limit'], selector: found.offset & ~7, message, fix },
  ];
}

function limitDrafts({ cpu, capture, entries }: RuleContext): Draft[] {
  const { limit } = cpu.gdt;
  const warn = (message: string, fix: string, selector: number | null = null): Draft[] => [
    { severity: 'warning', subjects: ['limit'], selector, message, fix },
  ];
  const table = capture.generated?.table;
  const size = (table?.quads.length ?? 0) * 8;
  if (table && table.trailing.length > 0) {
    return warn(
      `The table is ${size + table.trailing.length} bytes long, which is not a multiple of 8, so one descriptor has the wrong size.`,
      'make every descriptor exactly 8 bytes; the top byte of the base is a byte, not a word',
    );
  }
  const cut = entries.filter(
    ({ selector, descriptor }) =>
      !isLocal(selector) && Math.min(selector + (descriptor.wide ? 16 : 8), size) - 1 > limit,
  );
  if (cut[0]) {
    return warn(
      `The GDTR limit ${hex(limit)} cuts off ${listed(cut.map(({ selector }) => selectorHex(selector)))}.`,
      `set the limit to ${hex(size - 1)}, the size minus 1`,
      cut[0].selector,
    );
  }
  if (limit % 8 === 0 && limit > 0)
    return warn(
      `The GDTR limit ${hex(limit)} is the table's size. The limit is the offset of the last byte.`,
      `subtract 1: ${hex(limit - 1)}`,
    );
  if (limit % 8 !== 7)
    return warn(
      `The GDTR limit ${hex(limit)} ends in the middle of an entry.`,
      'set it to 8 times the number of entries, minus 1',
    );
  return table && limit >= size
    ? warn(
        `The GDTR limit ${hex(limit)} reaches past the table's ${size} bytes, so whatever follows can be loaded as descriptors.`,
        `set it to ${hex(size - 1)}`,
      )
    : [];
}

function readOnly(context: RuleContext): Draft[] {
  const { live, base = 0n, capture } = context;
  if (!live || !(live.registers.cr0 & CR0.WP)) return [];
  const draft = (severity: Draft['severity'], selector: number, what: string, fix: string): Draft => ({
    severity,
    subjects: ['read-only'],
    selector,
    message: `The GDT is on a read-only page, and ${what}. That write raises #PF.`,
    fix,
    fields: ['type'],
  });
  const denied = capture.fault?.chain.find(
    ({ cr2 = -1n, errorCode = 0 }) =>
      errorCode & PAGE_ERROR.present &&
      errorCode & PAGE_ERROR.write &&
      cr2 >= base &&
      cr2 <= base + BigInt(context.cpu.gdt.limit),
  );
  const hit = denied?.cr2 === undefined ? undefined : Number(denied.cr2 - base) & ~7;
  // The kernel has yet to load its own table, and until then need load no segment.
  if (live.borrowedFrom && hit === undefined) return [];
  if (context.partial) {
    return hit === undefined
      ? []
      : [
          draft(
            'error',
            hit,
            `something wrote to entry ${hit >> 3}, as the CPU does to set an accessed or busy bit`,
            'set the accessed bits in advance, and run LTR before the page becomes read-only',
          ),
        ];
  }
  return context.entries.flatMap(({ selector, quad, descriptor }) => {
    if (isLocal(selector) || !descriptor.p || accessAt(context, base + BigInt(selector + 5)) !== 'read') return [];
    const used = hit === selector || context.uses.some((use) => (use.selector & ~3) === selector);
    if (descriptor.s && !isAccessed(descriptor)) {
      const what = `entry ${selector >> 3} has its accessed bit clear (bit 40), which hardware sets at the next load, even where QEMU does not`;
      return {
        ...draft(used ? 'error' : 'warning', selector, what, `set the bit in advance: ${quadHex(quad | ACCESSED_BIT)}`),
        corrected: quad | ACCESSED_BIT,
      };
    }
    if (
      descriptor.kind !== 'tss' ||
      isBusy(descriptor) ||
      !(hit === selector || isNull(live.registers.segments.tr.selector))
    )
      return [];
    return draft(
      used ? 'error' : 'warning',
      selector,
      `LTR has to set the busy bit (bit 41) in entry ${selector >> 3}`,
      'run LTR before the page becomes read-only, or through a writable mapping',
    );
  });
}

export const tableLayoutRules: readonly Rule[] = [
  {
    id: 'table-misaligned',
    layer: 'table',
    basis: 'pattern',
    madeBy: 'lgdt',
    severity: 'error',
    summary: 'A descriptor starts off the 8-byte grid.',
    explanation: 'One descriptor of the wrong size, or a padded structure, moves every later one.',
    check: misaligned,
  },
  {
    id: 'gdt-read-only',
    layer: 'table',
    severity: 'error',
    summary: 'The CPU must write to a GDT that is read-only.',
    explanation:
      'A segment load sets the accessed bit, and LTR the busy bit. QEMU skips the write for CS, so such a kernel can run there and fault on hardware.',
    check: readOnly,
  },
  {
    id: 'gdtr-limit',
    layer: 'layout',
    madeBy: 'lgdt',
    severity: 'warning',
    summary: "The GDTR limit is not the table's size minus 1.",
    explanation:
      'A limit that is one too large is harmless and common. One that is too small hides entries, and a size that is no multiple of 8 betrays a malformed descriptor.',
    check: limitDrafts,
  },
];
