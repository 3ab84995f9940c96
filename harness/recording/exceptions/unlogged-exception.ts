// An exception that came while QEMU's log was muted, read from the frame that the CPU pushed for it.

import type { Fault } from '../../../capture/cpu-state.ts';
import type { Mode } from '../../../x86/descriptor.ts';
import { byteLimit, decode, isGate } from '../../../x86/descriptor.ts';
import type { PhysicalMemory } from '../../../x86/paging.ts';
import { FLAGS } from '../../../x86/register-bits.ts';
import type { Registers, SegmentCache } from '../../../x86/registers.ts';
import { CACHE_FLAGS, cpuMode, linearIp, tableMode } from '../../../x86/registers.ts';
import { isLocal, rplOf } from '../../../x86/selector.ts';
import { hasErrorCode, vectors } from '../../../x86/vectors.ts';
import { framesOnStack } from './stack-frames.ts';

const LONGEST_BLOCK = 0x2000n;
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
  const frames = await framesOnStack(now, memory);
  // At its entry a handler has nothing above its frame but an error code.
  for (const { depth, ip, cs, flags, sp, ss: stack, errorCode } of isAtEntry ? frames.slice(0, 2) : frames) {
    const code = cacheOf(cs, gdt, mode, 'code');
    if (!code || !(flags & FLAGS_ALWAYS_SET) || flags & ~FLAGS.DEFINED & ~FLAGS_ALWAYS_SET || flags & FLAGS.VM)
      continue;
    const ss = (stack !== undefined && cacheOf(stack, gdt, mode, 'data')) || now.segments.ss;
    const registers: Registers = {
      ...now,
      mode: cpuMode(now.cr0, now.efer, code),
      cpl: rplOf(cs),
      ip,
      flags,
      general: { ...now.general, rsp: sp },
      segments: { ...now.segments, cs: code, ss },
    };
    if (!isAtEntry && BigInt.asUintN(32, linearIp(registers) - from) >= LONGEST_BLOCK) continue;
    const fitting = candidates.filter((vector) => !isAtEntry || hasErrorCode(vector) === depth > 0);
    // Several gates may lead to one handler, and then the frame does not tell which it was.
    const vector = fitting.length === 1 ? fitting[0] : undefined;
    if (vector === undefined) return undefined;
    const chain = [
      {
        vector,
        errorCode: hasErrorCode(vector) ? errorCode : 0,
        cr2: vector === vectors.pageFault ? now.cr2 : undefined,
      },
    ];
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
