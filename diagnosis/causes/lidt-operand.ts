import { suspects } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { misdirectionOf } from '../rules/table-operands.ts';

function misplacedIdt(context: RuleContext): Draft[] {
  const { live } = context;
  const found = live && misdirectionOf(context, 'lidt', live.misplacedIdt);
  if (!found || !suspects(context).includes('idt')) return [];
  const hasOwnCause = context.uses.some(({ origin }) => origin === 'crash');
  return [
    { ...found, severity: 'error', subjects: hasOwnCause ? ['idt', 'ist'] : ['idt', 'fault', 'ist'], selector: null },
  ];
}

export const lidtOperandRule: Rule = {
  id: 'lidt-operand',
  layer: 'table address',
  basis: 'pattern',
  madeBy: 'gate',
  severity: 'error',
  summary: 'The LIDT operand does not point at the IDT.',
  explanation:
    'It is looked for as the operand of LGDT is. It is reported once an interrupt or an exception has needed a gate.',
  check: misplacedIdt,
};
