import { hex } from '../../x86/numbers.ts';
import { isLocal, isNull } from '../../x86/selector.ts';
import { entrySubject, type Rule } from '../rule.ts';

export const ldtRule: Rule = {
  id: 'ldt-unmapped',
  layer: 'table mapping',
  severity: 'error',
  summary: 'The loaded LDT is not mapped.',
  explanation:
    'LLDT does not read the LDT, so a wrong base shows only when one of its selectors is loaded. It is a note while nothing uses one.',
  check: ({ live, partial, uses, capture }) => {
    const ldtr = live?.registers.segments.ldtr;
    if (!ldtr || partial || isNull(ldtr.selector) || live.ldt) return [];
    const local = uses.filter(({ selector }) => isLocal(selector));
    const isHit = capture.fault?.chain.some(
      ({ cr2 = -1n }) => cr2 >= ldtr.base && cr2 <= ldtr.base + BigInt(ldtr.limit),
    );
    return [
      {
        severity: local.length > 0 || isHit ? 'error' : 'note',
        subjects: ['ldt', ...local.map(({ selector }) => entrySubject(selector))],
        selector: ldtr.selector,
        message: `The LDT at ${hex(ldtr.base)} is not mapped, so loading any of its selectors raises #PF.`,
        fix: "put the LDT's linear address in its descriptor, and keep it mapped",
        fields: ['base'],
      },
    ];
  },
};
