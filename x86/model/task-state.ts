// What the CPU reads from the TSS: a stack on the way to an inner ring, and the I/O bitmap.

import { isData } from '../descriptor.ts';
import { isCanonical, readNumber } from '../numbers.ts';
import { stackField, tssField, tssLayouts } from '../tss.ts';
import { GP, SS, TS } from '../vectors.ts';
import { access } from './access.ts';
import { checkStack } from './load.ts';
import { type Cpu, lookUp, OK, type Outcome, refuse, refuseZero } from './state.ts';

/**
 * The stack of an interrupt or a call gate that enters `ring`, after it has pushed `frame` bytes.
 * `ist` is an interrupt gate's index; interrupts in long mode align the stack first.
 */
export function switchStack(cpu: Cpu, ring: number, frame: number, ist?: number): Outcome {
  const { tr } = cpu;
  if (!tr) return refuseZero(TS, 'null-selector', 0);
  const field = ist ? `ist${ist}` : stackField(tr.bits, ring);
  const [offset, size] = tssLayouts[tr.bits][tr.bits === 64 ? field : `ss${ring}`] ?? [0, 0];
  if (offset + size - 1 > tr.limit) return refuse(TS, 'tss-limit', tr.selector);
  const top = tssField(tr.bits, tr.bytes, field);
  if (tr.bits === 64) {
    const sp = BigInt.asUintN(64, (ist === undefined ? top : top & ~15n) - BigInt(frame));
    if (!isCanonical(top, cpu.addressWidth) || !isCanonical(sp, cpu.addressWidth)) {
      return refuseZero(SS, 'non-canonical', tr.selector);
    }
    return ring < cpu.cpl ? { ok: true, ss: ring, sp, linear: sp } : { ok: true, sp, linear: sp };
  }
  const ss = Number(tssField(tr.bits, tr.bytes, `ss${ring}`));
  const loaded = checkStack(cpu, ss, ring, false, TS);
  const stack = lookUp(cpu, ss);
  if (!loaded.ok || !stack || !isData(stack)) return loaded;
  const sp = BigInt.asUintN(stack.db ? 32 : 16, top - BigInt(frame));
  const pushed = access(cpu, ss, stack, { kind: 'write', register: 'ss', offset: sp, size: frame });
  return pushed.ok ? { ok: true, ss, sp, linear: pushed.linear } : refuse(SS, 'stack-room', ss);
}

/** IN or OUT of `size` bytes. */
export function portAccess(
  cpu: { readonly cpl: number; readonly tr?: Pick<NonNullable<Cpu['tr']>, 'selector' | 'limit' | 'bytes' | 'bits'> },
  port: number,
  size = 1,
  iopl = 0,
): Outcome {
  if (cpu.cpl <= iopl) return OK;
  const { tr } = cpu;
  const denied = refuseZero(GP, 'io-denied', tr?.selector ?? 0);
  if (!tr || tr.bits === 16 || tr.limit < 0x67) return denied;
  // The CPU always reads two bytes of the bitmap, and both must lie within the limit.
  const offset = Number(tssField(tr.bits, tr.bytes, 'ioMapBase')) + (port >> 3);
  if (offset + 1 > tr.limit) return denied;
  return (Number(readNumber(tr.bytes, offset, 2)) >> (port & 7)) & ((1 << size) - 1) ? denied : OK;
}
