import { rootCause } from '../cause-parts/cause.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';

function gateA20(context: RuleContext): Draft[] {
  const registers = context.live?.registers;
  const fix = 'turn A20 on before using memory above 1 MiB: set bit 1 of port 0x92, and leave bit 0 clear';
  if (!registers || registers.a20 || registers.mode === 'real') return [];
  const message =
    'The A20 gate is off, so bit 20 of every physical address reads as 0, and each odd MiB shows the one below it.';
  return faultOf(context)
    ? rootCause(message, fix)
    : [{ severity: 'warning', subjects: ['entry a20'], selector: null, message, fix }];
}

export const a20OffRule: Rule = {
  id: 'a20-off',
  layer: 'memory',
  severity: 'error',
  summary: 'The A20 gate is off in protected mode.',
  explanation:
    'It is a warning while nothing has crashed. The firmware of both emulators turns the gate on, so boot code that never does so is not found out.',
  check: gateA20,
};
