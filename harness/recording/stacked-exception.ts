// Where there is no history to go by, a handler that has not returned may still have its exception's frame on the
// stack. The guest must be paused.

import type { Fault } from '../../capture/cpu-state.ts';
import { blamedSelector } from '../../diagnosis/crash-suspects.ts';
import { readNumber } from '../../x86/numbers.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import { GP, NP, PF, SS, TS, vectors } from '../../x86/vectors.ts';
import type { Guest } from '../engines/machine.ts';

/** The rest are a kernel's everyday tools. */
const SERIOUS: readonly number[] = [
  vectors.divideError,
  vectors.invalidOpcode,
  vectors.doubleFault,
  TS,
  NP,
  SS,
  GP,
  PF,
  vectors.alignmentCheck,
];
const STACK_DEPTH = 0x2000;

/**
 * The exception that the kernel has stopped in, as one does that prints it and halts. Unless the kernel is `atRest`,
 * it may be in the middle of handling a page fault as it should, so those do not count.
 */
export async function handledFault(guest: Guest, atRest = true): Promise<Fault | undefined> {
  const all = await guest.exceptions();
  const fault = all.at(-1);
  const raised = fault?.chain.map(({ vector }) => vector) ?? [];
  if (!fault || fault.registers.mode === 'real' || !raised.some((vector) => SERIOUS.includes(vector))) return undefined;
  if (!raised.includes(vectors.doubleFault)) {
    const now = (await guest.registers())[fault.cpu];
    if (!now || (!atRest && (raised[0] === PF || now.flags & FLAGS.IF)) || !(await firstOnStack(guest, now, [fault])))
      return undefined;
  }
  return firstOf(guest, fault, all);
}

/** Where a fault struck inside the handler of an exception that names a selector, that exception is the cause. */
export async function firstOf(guest: Guest, fault: Fault, known?: readonly Fault[]): Promise<Fault> {
  const earlier = (known ?? (await guest.exceptions())).filter(
    ({ chain: [first], cpu }) => cpu === fault.cpu && first && blamedSelector(first) !== undefined,
  );
  const first = await firstOnStack(guest, fault.registers, earlier);
  return first ? { ...first, end: fault.end } : fault;
}

export async function firstOnStack(guest: Guest, now: Registers, faults: readonly Fault[]): Promise<Fault | undefined> {
  if (now.cpl > 0 || faults.length === 0) return undefined;
  const size = now.mode === 'protected' ? 4 : 8;
  const sp = now.general.rsp ?? 0n;
  const stack = await new LinearMemory(new PhysicalMemory(guest), now).read(
    (now.mode === 'long' ? 0n : now.segments.ss.base) + sp,
    STACK_DEPTH,
  );
  return faults.find(({ registers: { ip, segments, general, cpl } }) => {
    for (let at = 0; at + 3 * size <= stack.length; at += size) {
      if (readNumber(stack, at, size) !== ip || Number(readNumber(stack, at + size, 2)) !== segments.cs.selector)
        continue;
      // A frame holds the old stack pointer, or in the same ring lies right below it. A copy elsewhere is a leftover.
      const saved = size === 8 || cpl > 0 ? readNumber(stack, at + 3 * size, size) : sp + BigInt(at + 3 * size);
      if (saved === general.rsp) return true;
    }
    return false;
  });
}
