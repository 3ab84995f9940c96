import { hex, isCanonical } from '../../x86/numbers.ts';
import { rootCause } from '../cause-parts/cause.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';

function stackOutside(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const { stackOutside: physical, arrival } = fault?.clues ?? {};
  const sp = fault?.registers.general.rsp ?? 0n;
  if (fault?.registers.mode === 'long' && fault.registers.cpl === 0 && !isCanonical(sp, 57))
    return rootCause(
      `RSP is ${hex(sp)}, which is not canonical.`,
      'correct the value that the stack pointer was last loaded with',
    );
  const isReturn = /^ret/.test(arrival?.text ?? '') || fault?.instruction?.frame !== undefined;
  if (physical === undefined || !fault || !isReturn) return [];
  return rootCause(
    `The stack pointer is ${hex(fault.registers.general.rsp ?? 0n)}, and there is no RAM at ${hex(physical)}, so what is pushed is lost and a return goes astray.`,
    'point the stack pointer at the top of memory that the kernel owns, before the first call. A loader leaves it undefined',
    { at: arrival?.at },
  );
}

export const stackLostRule: Rule = {
  id: 'stack-lost',
  layer: 'memory',
  severity: 'error',
  summary: 'The stack lies in ROM, or where there is no memory.',
  explanation: 'A write there raises nothing. It is reported once a return has gone wrong.',
  check: stackOutside,
};
