import { isGate } from '../../x86/descriptor.ts';
import { withFields } from '../../x86/descriptor-layout.ts';
import { hex, readNumber } from '../../x86/numbers.ts';
import { indexOf } from '../../x86/selector.ts';
import { named, relations } from '../cause-parts/wrong-addresses.ts';
import { entryPatch } from '../patch.ts';
import type { Draft, Rule } from '../rule.ts';
import { entrySubject } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { isDue, ringThree, stacksInUse } from '../rules/tss-stacks.ts';

function misplacedTss(context: RuleContext): Draft[] {
  const { misplacedTss: found, registers } = context.live ?? {};
  const selector = registers?.segments.tr.selector ?? 0;
  const descriptor = context.cpu.gdt.slots[indexOf(selector)];
  if (!found || !descriptor || isGate(descriptor) || descriptor.base !== found.used) return [];
  const [low = 0n, high = 0n] = context.cpu.gdt.quads.slice(indexOf(selector));
  const before = descriptor.wide ? low | (high << 64n) : low;
  const after = withFields(before, { base: found.meant.address });
  // It only explains why the TSS has no stack. A kernel that needs none is left alone.
  const ring = ringThree(context);
  const { tr } = context.cpu;
  const needsRingStack = ring === 'running' || (ring === 'prepared' && (!tr || isDue(context, tr)));
  if (!needsRingStack && !stacksInUse(context).some((slot) => slot > 0)) return [];
  return [
    {
      severity: 'error',
      subjects: [
        'tss',
        'ist',
        'io',
        entrySubject(selector),
        entrySubject(Number(readNumber(context.live?.tss ?? new Uint8Array(), 8, 2))),
      ],
      selector,
      message: `The TSS's descriptor has the base ${hex(found.used)}, where there is no stack pointer, and the TSS is at ${named(found)}. ${relations[found.how][0]}.`,
      fix: `give the descriptor the base ${hex(found.meant.address)}: ${relations[found.how][1]}`,
      fields: ['base'],
      patch: { ...entryPatch(context.base ?? 0n, selector, before, after), size: descriptor.wide ? 16 : 8 },
    },
  ];
}

export const tssAddressRule: Rule = {
  id: 'tss-address',
  layer: 'task address',
  basis: 'pattern',
  severity: 'error',
  summary: "The TSS's descriptor does not point at the TSS.",
  explanation:
    'There is no stack pointer at its base, and there is one at a related address, or at a symbol with "tss" in its name.',
  check: misplacedTss,
};
