// A CPU for the model: kernel code 0x08 and data 0x10, user data 0x1b and code 0x23, the TSS 0x28, and from 0x38 on
// the entries under test.

import { descriptorTable } from '../../../x86/descriptor-table.ts';
import { BUSY_TSS, CODE32, CODE64, DATA, tss32, tss64, USER_DATA, USER32, USER64 } from '../../diagnosis/captures.ts';

export function machine(mode, cpl, quads = [], { tr, ldt, ...more } = {}) {
  const isLong = mode !== 'protected';
  const kind = isLong ? 'long' : 'protected';
  const usual = [0n, isLong ? CODE64 : CODE32, DATA, USER_DATA, isLong ? USER64 : USER32, BUSY_TSS, 0n];
  const task = {
    selector: 0x28,
    limit: 0x67,
    bits: isLong ? 64 : 32,
    bytes: isLong ? tss64(0x9008) : tss32(0x9000, 0x10),
  };
  return {
    mode,
    cpl,
    gdt: descriptorTable([...usual, ...quads], kind),
    ldt: ldt && descriptorTable(ldt, kind),
    tr: tr === null ? undefined : { ...task, ...tr },
    ...more,
  };
}

/** A flat 32-bit segment with this access byte. */
export const flat = (access) => 0x00cf00000000ffffn | (BigInt(access) << 40n);
/** A system descriptor with this access byte and limit. */
export const system = (access, limit = 0x67) => (BigInt(access) << 40n) | 0x30000000n | BigInt(limit);
export const fault = (name, errorCode, reason) => ({
  ok: false,
  vector: { TS: 10, NP: 11, SS: 12, GP: 13 }[name],
  errorCode,
  reason,
});
export const ok = (more) => ({ ok: true, ...more });

/** What the CPU shows of an outcome, with the model's reason. */
export const shown = ({ selector: _, ...outcome }) => outcome;
