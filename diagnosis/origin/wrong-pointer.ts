// A value that was read from where nothing was ever put is no mistake in itself. The address is.

import type { Fault } from '../../capture/cpu-state.ts';
import { hex } from '../../x86/numbers.ts';
import type { Finding } from '../rule.ts';
import type { BackwardTrace } from './backward-trace.ts';

/** The finding in the words that its trace calls for. */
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
  return {
    ...finding,
    ...words,
    corrected: undefined,
    fields: undefined,
    ...(finding.proof !== 'confirmed' && { patch: undefined }),
  };
}
