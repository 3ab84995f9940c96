import { FLAGS } from '../../x86/register-bits.ts';
import { suspects } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { misdirectionOf } from '../rules/table-operands.ts';

function misplacedIdt(context: RuleContext): Draft[] {
  const { live } = context;
  const found = live && misdirectionOf(context, 'lidt', live.misplacedIdt);
  if (!found) return [];
  const isCause = suspects(context).includes('idt');
  return [
    {
      ...found,
      severity: isCause || live.registers.flags & FLAGS.IF ? 'error' : 'warning',
      subjects:
        isCause && !context.uses.some(({ origin }) => origin === 'crash') ? ['idt', 'fault', 'ist'] : ['idt', 'ist'],
      selector: null,
    },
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
    'It is looked for as the operand of LGDT is. It is a warning while interrupts are off and nothing has needed a gate.',
  check: misplacedIdt,
};
