// An exception that came while QEMU's log was muted, read from the frame that the CPU pushed for it.

import type { Fault } from '../../capture/cpu-state.ts';
import type { Mode } from '../../x86/descriptor.ts';
import { byteLimit, decode, isGate } from '../../x86/descriptor.ts';
import { readNumber } from '../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import type { Registers, SegmentCache } from '../../x86/registers.ts';
import { CACHE_FLAGS, cpuMode, linearAt, linearIp, tableMode } from '../../x86/registers.ts';
import { isLocal } from '../../x86/selector.ts';
import { hasErrorCode, vectors } from '../../x86/vectors.ts';

const [STACK_BYTES, LONGEST_BLOCK] = [0x2000, 0x2000n];
const FLAGS_ALWAYS_SET = 2;

/**
 * `now` is a CPU in the handler of one of `candidates`, which it entered from the block at `from`. Unless it `isAtEntry`,
 * the handler has since changed the general registers.
 */
export async function unloggedException(
  now: Registers,
  candidates: readonly number[],
  { from, isAtEntry, gdt }: { from: bigint; isAtEntry: boolean; gdt: readonly bigint[] },
  memory: PhysicalMemory,
): Promise<Fault | undefined> {
  const mode = tableMode(now);
  const size = mode === 'long' ? 8 : 4;
  const top = now.general.rsp ?? 0n;
  const stack = await new LinearMemory(memory, now).read(linearAt(now, 'ss', top), isAtEntry ? 6 * size : STACK_BYTES);
  for (let at = 0; at + 3 * size <= stack.length && (!isAtEntry || at <= size); at += size) {
    const slot = (index: number): bigint => readNumber(stack, at + index * size, size);
    const [selector, flags] = [Number(slot(1) & 0xffffn), Number(slot(2))];
    const code = cacheOf(selector, gdt, mode, 'code');
    if (!code || !(flags & FLAGS_ALWAYS_SET) || flags & ~FLAGS.DEFINED & ~FLAGS_ALWAYS_SET || flags & FLAGS.VM)
      continue;
    const cpl = selector & 3;
    const hasStack = mode === 'long' || cpl > now.cpl;
    const ss = (hasStack && cacheOf(Number(slot(4) & 0xffffn), gdt, mode, 'data')) || now.segments.ss;
    const registers: Registers = {
      ...now,
      mode: cpuMode(now.cr0, now.efer, code),
      cpl,
      ip: slot(0),
      flags,
      general: { ...now.general, rsp: hasStack ? slot(3) : top + BigInt(at + 3 * size) },
      segments: { ...now.segments, cs: code, ss },
    };
    if (!isAtEntry && BigInt.asUintN(32, linearIp(registers) - from) >= LONGEST_BLOCK) continue;
    const fitting = candidates.filter((vector) => !isAtEntry || hasErrorCode(vector) === at > 0);
    // Several gates may lead to one handler, and then the frame does not tell which it was.
    const vector = fitting.length === 1 ? fitting[0] : undefined;
    if (vector === undefined) return undefined;
    const errorCode = hasErrorCode(vector) && at > 0 ? Number(slot(-1) & 0xffffn) : 0;
    const chain = [{ vector, errorCode, cr2: vector === vectors.pageFault ? now.cr2 : undefined }];
    return { end: 'handler', cpu: 0, chain, registers };
  }
  return undefined;
}

function cacheOf(
  selector: number,
  gdt: readonly bigint[],
  mode: Mode,
  kind: 'code' | 'data',
): SegmentCache | undefined {
  const quad = isLocal(selector) ? undefined : gdt[selector >> 3];
  const segment = decode(quad ?? 0n, mode);
  if (!quad || isGate(segment) || segment.kind !== kind) return undefined;
  return { selector, base: segment.base, limit: byteLimit(segment), flags: Number(quad >> 32n) & CACHE_FLAGS };
}
