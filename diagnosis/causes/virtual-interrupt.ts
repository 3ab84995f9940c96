import { gatesOf } from '../../capture/idt-gates.ts';
import { lookUp } from '../../x86/model/state.ts';
import { leaveVirtualMode } from '../../x86/model/transfer.ts';
import { hex } from '../../x86/numbers.ts';
import { CR4, FLAGS } from '../../x86/register-bits.ts';
import { selectorHex } from '../../x86/selector.ts';
import { GP } from '../../x86/vectors.ts';
import { cause } from '../cause-parts/cause.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { suitable } from '../rules/descriptor-fixes.ts';

function undelivered(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  if (!fault || !(fault.registers.flags & FLAGS.VM) || fault.registers.mode !== 'protected') return [];
  const { chain, interrupt, instruction, registers, end } = fault;
  const entered = gatesOf(context).find(
    ({ vector, gate }) =>
      vector === (interrupt ?? (chain.length > 1 ? chain[0]?.vector : -1)) && gate.kind !== 'task-gate',
  );
  const outcome = entered && leaveVirtualMode(context.cpu, entered.gate);
  const code = entered && lookUp(context.cpu, entered.gate.target);
  if (code && outcome && !outcome.ok && outcome.reason === 'dpl' && outcome.selector === entered.gate.target) {
    const better = suitable(context, 'code', 0);
    return cause(
      context,
      `The CPU is in virtual-8086 mode, and IDT gate ${hex(entered.vector)} leads to ${selectorHex(outcome.selector)}, which is ${code.dpl === 0 ? 'conforming' : `ring ${code.dpl}`} code. An interrupt can leave that mode only for ring 0 code that is not conforming.`,
      `put the selector of such code in the gate${better === undefined || better === outcome.selector ? '' : `: ${selectorHex(better)}`}`,
      { selector: outcome.selector },
    );
  }
  const iopl = (registers.flags >> 12) & 3;
  if (
    chain[0]?.vector !== GP ||
    chain[0].errorCode ||
    iopl === 3 ||
    instruction?.mnemonic !== 'int' ||
    registers.cr4 & CR4.VME
  )
    return [];
  // Without a handler for #GP, the kernel is not likely to have meant this mode at all.
  if (end === 'triple-fault') return [];
  return cause(
    context,
    `In virtual-8086 mode INT raises #GP below IOPL 3, so that the kernel can emulate it. IOPL is ${iopl}, and no handler brought the program back. If that mode is not meant, an IRET has popped flags with VM (bit 17) from the wrong place.`,
    'emulate the instruction in the handler of #GP, or set IOPL (bits 13:12) to 3 in the flags that enter the mode',
  );
}

export const virtualInterruptRule: Rule = {
  id: 'virtual-8086-interrupt',
  layer: 'instruction',
  severity: 'error',
  summary: 'An interrupt cannot be taken in virtual-8086 mode.',
  explanation: 'Its gate must lead to ring 0 code that is not conforming. Without CR4.VME, INT n also needs IOPL 3.',
  check: undelivered,
};
