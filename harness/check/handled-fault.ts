// Whether a kernel that stands still is in the handler of an exception, as a kernel that prints one and halts is.

import type { Fault } from '../../gdt/capture.ts';
import { readNumber } from '../../gdt/numbers.ts';
import type { Guest } from '../machine.ts';
import { LinearMemory, PhysicalMemory } from '../paging.ts';

/** #DE, #UD, #DF, #TS, #NP, #SS, #GP, #PF and #AC. The rest are a kernel's everyday tools. */
const SERIOUS = [0, 6, 8, 10, 11, 12, 13, 14, 17];
const DOUBLE_FAULT = 8;
const STACK_DEPTH = 0x1000;

/**
 * The guest must be paused. A handler that has not returned still has the exception's frame on its stack. Unless the
 * kernel is `atRest`, it may be in the middle of handling a page fault as it should, so those do not count.
 */
export async function handledFault(guest: Guest, atRest = true): Promise<Fault | undefined> {
  const fault = await guest.lastException();
  const vectors = fault?.chain.map(({ vector }) => vector) ?? [];
  if (!fault || fault.registers.mode === 'real' || !vectors.some((vector) => SERIOUS.includes(vector)))
    return undefined;
  if (vectors.includes(DOUBLE_FAULT)) return fault;
  const now = (await guest.registers())[fault.cpu];
  if (!now || now.cpl > 0 || (!atRest && (vectors[0] === 14 || now.flags & 0x200))) return undefined;
  const size = now.mode === 'protected' ? 4 : 8;
  const top = (now.mode === 'long' ? 0n : now.segments.ss.base) + (now.general.rsp ?? 0n);
  const stack = await new LinearMemory(new PhysicalMemory(guest), now).read(top, STACK_DEPTH);
  const { ip, segments, general, cpl } = fault.registers;
  for (let at = 0; at + 3 * size <= stack.length; at += size) {
    if (readNumber(stack, at, size) !== ip || Number(readNumber(stack, at + size, 2)) !== segments.cs.selector)
      continue;
    // In the same ring the frame lies right below the old stack pointer; a copy elsewhere is a leftover.
    const saved =
      size === 8 || cpl > 0
        ? readNumber(stack, at + 3 * size, size)
        : top - now.segments.ss.base + BigInt(at + 3 * size);
    if (saved === general.rsp) return fault;
  }
  return undefined;
}
