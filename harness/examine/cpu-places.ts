// Where each CPU of a paused guest is, and the calls that led there.

import type { CpuPlace } from '../../capture/capture.ts';
import type { CpuCapture } from '../../capture/cpu-state.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { readNumber } from '../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { codeBits, linearAt, linearIp, type Registers } from '../../x86/registers.ts';

const [STACK_BYTES, MOST_FRAMES] = [0x800, 12];
const CALL_NEAR = { opcode: 0xe8, length: 5 } as const;

export async function cpuPlaces(
  cpus: readonly CpuCapture[],
  symbolMap: SymbolMap,
  memory?: PhysicalMemory,
): Promise<CpuPlace[]> {
  return Promise.all(
    cpus.map(async ({ index, registers }) => {
      // A halted CPU stands just past its HLT.
      const ip = linearIp(registers) - (registers.halted ? 1n : 0n);
      const isKnown = memory && symbolMap.symbolOn(registers) !== undefined;
      return {
        cpu: index,
        registers,
        frames: [ip, ...(isKnown ? await callersOf(ip, registers, symbolMap, memory) : [])],
      };
    }),
  );
}

/**
 * A stack also holds the return addresses of calls that are over. One counts only if the CALL before it names the function
 * of the frame below, or if the frame pointer leads to it.
 */
async function callersOf(
  ip: bigint,
  registers: Registers,
  symbolMap: SymbolMap,
  memory: PhysicalMemory,
): Promise<bigint[]> {
  const size = codeBits(registers) / 8;
  const { rsp = 0n, rbp = 0n } = registers.general;
  const stack = await new LinearMemory(memory, registers).read(linearAt(registers, 'ss', rsp), STACK_BYTES);
  const functionAt = (address: bigint): string | undefined =>
    symbolMap.symbolAt(address)?.replace(/(\.[\w.]+)?(\+0x\w+)?$/, '');
  const callers: bigint[] = [];
  let [callee, framePointer] = [functionAt(ip), rbp];
  for (let at = 0; at + size <= stack.length && callers.length < MOST_FRAMES; at += size) {
    const address = readNumber(stack, at, size);
    const code = symbolMap.codeAt(address - BigInt(CALL_NEAR.length), CALL_NEAR.length);
    if (code.length < CALL_NEAR.length) continue;
    const target = code[0] === CALL_NEAR.opcode ? address + BigInt.asIntN(32, readNumber(code, 1, 4)) : undefined;
    const isInFrame = at >= size && rsp + BigInt(at - size) === framePointer;
    if (isInFrame) framePointer = readNumber(stack, at - size, size);
    if (!isInFrame && (target === undefined || functionAt(target) !== callee)) continue;
    callers.push(target === undefined ? address - 1n : address - BigInt(CALL_NEAR.length));
    callee = functionAt(address - 1n);
  }
  return callers;
}
