// What a page fault's address says by itself, with no page table to read.

import type { Fault } from '../../capture/cpu-state.ts';
import type { TableRegister } from '../../x86/gdtr.ts';
import { hex } from '../../x86/numbers.ts';
import { linearAt, linearIp, type Registers } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';
import { PAGE_ERROR, PF } from '../../x86/vectors.ts';
import type { Draft } from '../rule.ts';

const [NEAR, LONGEST_INSTRUCTION] = [0x100n, 15n];

/** The part of the CPU's state that the address belongs to, if it is one. */
export function pageFaultPlace(
  registers: Registers,
  cr2: bigint,
  errorCode = 0,
): 'code' | 'stack' | 'GDT' | 'IDT' | 'TSS' | undefined {
  const { gdtr, idtr, segments, general } = registers;
  const ip = linearIp(registers);
  if (cr2 >= ip && cr2 < ip + LONGEST_INSTRUCTION && !(errorCode & PAGE_ERROR.write)) return 'code';
  const below = BigInt.asIntN(cr2 >> 32n ? 64 : 32, linearAt(registers, 'ss', general.rsp ?? 0n) - cr2);
  if (general.rsp !== undefined && below > -NEAR && below <= NEAR) return 'stack';
  const isIn = ({ base, limit }: TableRegister): boolean => base !== 0n && cr2 >= base && cr2 <= base + BigInt(limit);
  if (isIn(gdtr)) return 'GDT';
  if (isIn(idtr)) return 'IDT';
  return !isNull(segments.tr.selector) && isIn(segments.tr) ? 'TSS' : undefined;
}

export function pageFaultWords({ chain: [first], registers }: Fault): Pick<Draft, 'message' | 'fix'> | undefined {
  if (first?.vector !== PF) return undefined;
  const { cr2 = registers.cr2, errorCode } = first;
  const { general, mode } = registers;
  const why = errorCode === undefined ? 'not mapped, or its page forbids the access' : denial(errorCode);
  const lead = `CR2 is ${hex(cr2)}`;
  const place = pageFaultPlace(registers, cr2, errorCode);
  if (place === 'code')
    return {
      message: `${lead}, the instruction's own address: the code is ${why}.`,
      fix:
        (errorCode ?? 0) & PAGE_ERROR.present
          ? 'at every level of the page tables, clear NX for code, and set the user bit for ring 3'
          : 'map the running code before you turn paging on or load CR3. If the address is no code of yours, find the jump or return that went there',
    };
  if (place === 'stack')
    return {
      message: `${lead}, at the stack pointer ${hex(general.rsp ?? 0n)}: the stack is ${why}. It has overflowed, or was never set up.`,
      fix: 'map the memory below the top of the stack, and look for endless recursion or a handler that faults again',
    };
  if (place)
    return {
      message: `${lead}, inside the ${place}: that table is ${why}.`,
      fix: `keep the ${place} mapped and writable in every address space`,
    };
  if (cr2 < 0x1000n)
    return {
      message: `${lead}, in the first page, so a null pointer was used.`,
      fix: 'find where the instruction got its pointer',
    };
  const [holder] =
    Object.entries(general).find(([, value]) => value !== undefined && cr2 >= value && cr2 - value < NEAR) ?? [];
  const name = holder && (mode === 'long' ? holder : holder.replace('r', 'e')).toUpperCase();
  return {
    message: `${lead}: that memory is ${why}.${name ? ` ${name} points there.` : ''}`,
    fix: 'if the address is meant, correct its page table entries; else find where the instruction got its pointer',
  };
}

function denial(code: number): string {
  if (code & PAGE_ERROR.reserved) return 'mapped by an entry with a reserved bit set, such as NX without EFER.NXE';
  if (!(code & PAGE_ERROR.present)) return 'not mapped';
  const rights = [
    code & PAGE_ERROR.user && 'closed to ring 3',
    code & PAGE_ERROR.write && 'read-only',
    code & PAGE_ERROR.fetch && 'not executable',
  ];
  return `mapped, but ${rights.filter(Boolean).join(' or ') || 'closed to ring 0 by SMAP or SMEP'}`;
}
