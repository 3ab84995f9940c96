// A loop that touches neither memory nor a port, and has no way out.

import { readNumber } from './numbers.ts';
import type { LinearMemory } from './paging.ts';
import type { Registers } from './registers.ts';
import { codeBits, linearIp } from './registers.ts';

const [NOP, JMP_NEAR, JMP_SHORT, REP, HLT, CLI] = [0x90, 0xe9, 0xeb, 0xf3, 0xf4, 0xfa];
const MOST_INSTRUCTIONS = 16;

/** Whether only NOP, PAUSE, CLI, HLT and jumps lie ahead of the CPU, for ever. */
export async function spinsForEver(registers: Registers, memory: LinearMemory): Promise<boolean> {
  const size = codeBits(registers) === 16 ? 2 : 4;
  const seen = new Set<bigint>();
  for (let at = linearIp(registers); seen.size < MOST_INSTRUCTIONS; ) {
    if (seen.has(at)) return true;
    seen.add(at);
    const bytes = await memory.read(at, 1 + size);
    const jump = (width: number): bigint => BigInt(1 + width) + BigInt.asIntN(8 * width, readNumber(bytes, 1, width));
    if (bytes[0] === NOP || (registers.cpl === 0 && (bytes[0] === CLI || bytes[0] === HLT))) at += 1n;
    else if (bytes[0] === REP && bytes[1] === NOP) at += 2n;
    else if (bytes[0] === JMP_SHORT && bytes.length > 1) at = memory.wrap(at + jump(1));
    else if (bytes[0] === JMP_NEAR && bytes.length > size) at = memory.wrap(at + jump(size));
    else return false;
  }
  return false;
}
