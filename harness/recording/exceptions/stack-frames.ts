// The frames that the CPU has pushed for exceptions, as the stack still holds them.

import type { Fault } from '../../../capture/cpu-state.ts';
import { range, readNumber } from '../../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../../x86/paging.ts';
import { FLAGS } from '../../../x86/register-bits.ts';
import { linearAt, type Registers, tableMode } from '../../../x86/registers.ts';
import { rplOf } from '../../../x86/selector.ts';

/** How far above the stack pointer a handler's frame is looked for. */
const STACK_BYTES = 0x2000;

/** A place on the stack, read as if a frame's return address were there. */
export interface StackFrame {
  /** In slots above the stack pointer. */
  readonly depth: number;
  readonly ip: bigint;
  readonly cs: number;
  readonly flags: number;
  readonly errorCode: number;
  /** The interrupted code's. A frame holds it, or in the same ring lies right below it. */
  readonly sp: bigint;
  readonly ss?: number;
}

/** Every place at which a frame may be, nearest first. */
export async function framesOnStack(now: Registers, memory: PhysicalMemory): Promise<StackFrame[]> {
  const isLong = tableMode(now) === 'long';
  const size = isLong ? 8 : 4;
  const top = now.general.rsp ?? 0n;
  const stack = await new LinearMemory(memory, now).read(linearAt(now, 'ss', top), STACK_BYTES);
  return range(Math.max(0, Math.floor(stack.length / size) - 2)).map((depth) => {
    const slot = (index: number): bigint => readNumber(stack, (depth + index) * size, size);
    const word = (index: number): number => Number(slot(index) & 0xffffn);
    const hasStack = isLong || rplOf(word(1)) > now.cpl || (Number(slot(2)) & FLAGS.VM) !== 0;
    return {
      depth,
      ip: slot(0),
      cs: word(1),
      flags: Number(slot(2)),
      errorCode: depth > 0 ? word(-1) : 0,
      sp: hasStack ? slot(3) : top + BigInt((depth + 3) * size),
      ss: hasStack ? word(4) : undefined,
    };
  });
}

/** The first of these faults whose frame is there. A copy with another stack pointer is a leftover. */
export async function firstOnStack(
  now: Registers,
  memory: PhysicalMemory,
  faults: readonly Fault[],
): Promise<Fault | undefined> {
  if (now.cpl > 0 || faults.length === 0) return undefined;
  const frames = await framesOnStack(now, memory);
  return faults.find(({ registers }) =>
    frames.some(
      ({ ip, cs, sp }) => ip === registers.ip && cs === registers.segments.cs.selector && sp === registers.general.rsp,
    ),
  );
}
