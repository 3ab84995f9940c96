// What the trace settles that the last state left open. Such a finding keeps its rule, and gets other words.

import type { Fault } from '../../capture/cpu-state.ts';
import { hex } from '../../x86/numbers.ts';
import type { Finding } from '../rule.ts';
import type { BackwardTrace } from './backward-trace.ts';
import type { InterruptDamage } from './interrupt-damage.ts';
import type { StrayJump } from './stray-jump.ts';

/** A value that was read from where nothing was ever put is no mistake in itself. The address is. */
export function withWrongPointer(finding: Finding, { wrongPointer, steps }: BackwardTrace, fault?: Fault): Finding {
  if (!wrongPointer || steps.length === 0) return finding;
  const nowhere = 'memory that is no part of the kernel, and that nothing has written to';
  const words =
    wrongPointer === 'stack'
      ? {
          message: `The stack pointer is what is wrong. It is ${hex(fault?.registers.general.rsp ?? 0n)}, so the value was popped from ${nowhere}.`,
          fix: 'correct the value that the stack pointer was loaded with',
        }
      : {
          message: `The address of the operand is what is wrong: it leads to ${nowhere}.`,
          fix: 'correct the register that this address is made from',
        };
  return reworded(finding, words);
}

export function withOverrunFrame(finding: Finding): Finding {
  return reworded(finding, {
    message:
      "The pushes of the last interrupt overwrote the frame that this IRET pops, which had been saved before. The interrupt's stack starts just above it.",
    fix: "a stack grows downwards: give the TSS the address of the kernel stack's end, and not of its start",
  });
}

export function reworded(finding: Finding, words: Pick<Finding, 'message' | 'fix'>): Finding {
  return {
    ...finding,
    ...words,
    basis: 'traced',
    corrected: undefined,
    fields: undefined,
    ...(finding.proof !== 'confirmed' && { patch: undefined }),
  };
}

/** `name` is the variable or its member, and `writer` the function that wrote beside it. */
export function withUnwritten(
  finding: Finding,
  name: string | undefined,
  wasCleared: boolean,
  writer?: string,
): Finding {
  const what = name === undefined ? 'that memory' : `\`${name}\``;
  const beside = writer ? ` Its neighbours were written by ${writer}.` : '';
  return {
    ...finding,
    message: `${finding.message} Nothing wrote ${what}${wasCleared ? ' after it was cleared' : ''}.${beside}`,
  };
}

export function withInterruptDamage(
  finding: Finding,
  { what }: InterruptDamage,
  handler: string,
  isLong: boolean,
): Finding {
  const lead = `An interrupt came, and its handler (${handler})`;
  if (what === 'red zone')
    return reworded(finding, {
      message: `${lead} ran on the same stack. That overwrote a value which the interrupted code kept below its stack pointer, in the red zone.`,
      fix: 'compile the kernel with -mno-red-zone',
    });
  const name = what === 'flags' ? 'the flags' : (isLong ? what : what.replace('r', 'e')).toUpperCase();
  return reworded(finding, {
    message: `${lead} changed ${name} under the interrupted code, which then used that value.`,
    fix:
      what === 'flags'
        ? 'leave the flags in the frame as the CPU pushed them'
        : `save and restore ${name} in the handler, with every other register that its calls may change`,
  });
}

/** Whatever the junk then did is no cause. */
export function withStrayJump(finding: Finding, { isReturn }: StrayJump, branch: string, target: bigint): Finding {
  const how = isReturn
    ? `The RET at ${branch} took from the stack an address that no call had put there`
    : `The branch at ${branch} went through a pointer`;
  return reworded(finding, {
    message: `${how}, and the CPU came to ${hex(target)}, where the kernel's file has no code.`,
    fix: isReturn ? 'balance the pushes and the pops before that RET, and keep other writes off its stack' : '',
  });
}

export function withLoadedStack(finding: Finding, loader: string, sp: bigint): Finding {
  return reworded(finding, {
    message: `The IRETQ at ${loader} loaded the stack pointer, which is now ${hex(sp)}, from a slot that nothing had written. In 64-bit code it always pops RSP and SS too.`,
    fix: 'push SS and RSP first, then the flags, CS and the return address',
  });
}
