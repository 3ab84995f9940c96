import type { Fault } from '../../capture/cpu-state.ts';
import { placeText } from '../../capture/history/event-text.ts';
import { hex, isCanonical } from '../../x86/numbers.ts';
import { CR0 } from '../../x86/register-bits.ts';
import { linearIp } from '../../x86/registers.ts';
import { vectors } from '../../x86/vectors.ts';
import { cause, placeOf } from '../cause-parts/cause.ts';
import { strayFastReturn } from '../cause-parts/fast-returns.ts';
import { absence } from '../cause-parts/page-entries.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';

const LONGEST_INSTRUCTION = 15n;

/** What there is at the address that the CPU went to, if it is no code. */
function voidAt({ end, registers, clues = {}, interrupt }: Fault, width?: number): string | undefined {
  const ip = linearIp(registers);
  if (end === 'no-code')
    return clues.arrival?.into === 'vectors'
      ? `The memory at ${hex(ip)} holds the BIOS's vector table, and the CPU runs it as code`
      : `The memory at ${hex(ip)} holds only zeros, and the CPU runs them as code`;
  const isInVectorTable =
    ip < 0x400n && registers.cpl === 0 && registers.mode === 'protected' && !(registers.cr0 & CR0.PG);
  if (isInVectorTable) return `The CPU runs at ${hex(ip)}, where the BIOS has its vector table`;
  if (!isCanonical(ip, width)) return `The CPU went to ${hex(ip)}, which is not canonical`;
  const { walk } = clues;
  return walk?.linear === ip && walk.physical === undefined && interrupt === undefined
    ? `The CPU went to ${hex(ip)}, which is not mapped: ${absence(walk)}`
    : undefined;
}

function strayed(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const { base = 0n, limit = 0 } = fault?.registers.gdtr ?? {};
  const inside = fault ? linearIp(fault.registers) - base : -1n;
  if (inside >= 0n && inside <= limit && limit < 0x100 && !context.partial && fault?.interrupt === undefined)
    return cause(
      context,
      `The code runs into the GDT at ${hex(base)}, and the CPU takes the descriptors for instructions.`,
      'put the table in a data section, or jump over it',
    );
  const there = fault && voidAt(fault, context.cpu.addressWidth);
  if (!fault || !there || strayFastReturn(fault)) return [];
  const { arrival, lastRuns = {}, interrupts = [] } = fault.clues ?? {};
  const ip = linearIp(fault.registers);
  const last = interrupts.at(-1);
  // Only a return can have changed the ring since the last interrupt.
  const hasReturned = fault.registers.cpl > 0 && !last && lastRuns.return;
  const returned = hasReturned ? ` The last return to that ring was at ${placeText(hasReturned)}.` : '';
  const check =
    'check that the code was loaded to this address, and that the instruction before it was meant to come here';
  if (fault.registers.cpl === 3 && fault.end === 'handler' && fault.chain[0]?.vector === vectors.pageFault && !arrival)
    return cause(
      context,
      `${there}. The kernel's page fault handler did not bring the program back.${returned}`,
      'if the page is to be mapped on demand, find where that handler stopped; else check the address that the program was started at',
      { at: hasReturned ? placeOf(hasReturned) : undefined },
    );
  if (!arrival) {
    return cause(context, `${there}.${returned}`, '', {
      at: hasReturned ? placeOf(hasReturned) : undefined,
    });
  }
  const from = placeText(arrival.at);
  const hasRunOffTheEnd = !arrival.text && ip > arrival.at.address && ip - arrival.at.address <= LONGEST_INSTRUCTION;
  if (hasRunOffTheEnd)
    return cause(
      context,
      `${there}. The code before it ends at ${from} with no jump, return or halt.`,
      'end that code in a loop that halts, or check that all of it was loaded',
      { at: arrival.at },
    );
  if (!arrival.text) return cause(context, `${there}. How it came there is not known.`, '');
  if (!/^ret\b/.test(arrival.text))
    return cause(context, `${there}. It came there by \`${arrival.text}\` at ${from}.`, check, { at: arrival.at });
  const isInHandler = last?.hasErrorCode && ip < 0x1_0000n && fault.clues?.stack?.[0] === last.ip;
  return cause(
    context,
    `${there}. The RET at ${from} took that address from the stack${isInHandler ? ', where it is the error code of an exception' : ''}.`,
    isInHandler
      ? 'a handler returns with IRET, after it has removed the error code'
      : 'check that this code was called, that its pushes and pops balance, and that nothing writes over its stack',
    { at: arrival.at },
  );
}

export const noCodeRule: Rule = {
  id: 'no-code',
  layer: 'outcome',
  severity: 'error',
  summary: 'The CPU ran off into memory that holds no code.',
  explanation:
    "Two zero bytes are a valid ADD, so the CPU raises nothing and slides on through empty memory, or through the BIOS's vector table at address 0.",
  check: strayed,
};
