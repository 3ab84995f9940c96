// What memory adds to an exception: its instruction, and where the kernel would go on after it.

import type { Fault } from '../../../capture/cpu-state.ts';
import type { Resumption } from '../../../capture/history/exception-outcomes.ts';
import type { SymbolMap } from '../../../inputs/symbols/symbol-map.ts';
import type { Instruction } from '../../../x86/instruction.ts';
import { isInTaskSwitch } from '../../../x86/model/task-switch.ts';
import { range, readNumber } from '../../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../../x86/paging.ts';
import { codeBits, linearIp, type Registers } from '../../../x86/registers.ts';
import { selectorHex } from '../../../x86/selector.ts';

/** Kernels probe for MSRs at every boot, and the decoder takes a while to load. */
const PROBES: Readonly<Record<string, string>> = { '0f30': 'wrmsr', '0f32': 'rdmsr' };
/** HLT, CLI and then HLT, and a jump to itself. */
const STANDSTILL = /^(f4|faf4|ebfe|faebfe)/;
const [STACK_WORDS, MOST_CALLERS, CODE_REACH] = [96, 12, 1n << 26n];

export const decoder = () => import('../../../x86/disassembler.ts');

const hexAt = async (memory: LinearMemory, address: bigint, length: number): Promise<string> =>
  Buffer.from(await memory.read(address, length)).toString('hex');

export async function instructionAt(registers: Registers, memory: PhysicalMemory): Promise<Instruction | undefined> {
  // CS and EIP may then belong to different tasks.
  if (isInTaskSwitch(registers)) return { text: `the task switch to ${selectorHex(registers.segments.tr.selector)}` };
  const linear = new LinearMemory(memory, registers);
  const text = PROBES[await hexAt(linear, linearIp(registers), 2)];
  return text ? { text, length: 2 } : (await decoder()).decodeInstruction(registers, linear);
}

export const isProbe = ({ instruction }: Fault): boolean => Object.values(PROBES).includes(instruction?.text ?? '');

/** The fault with its symbol and its instruction. */
export async function withInstruction(fault: Fault, symbolMap: SymbolMap, memory?: PhysicalMemory): Promise<Fault> {
  const instruction = fault.instruction ?? (memory && (await instructionAt(fault.registers, memory)));
  return { ...fault, instruction, symbol: symbolMap.symbolOn(fault.registers) };
}

/** A handler that does not return may jump to the next instruction, or to somewhere that returns to a caller. */
export async function resumptionsOf(
  { registers, instruction }: Fault,
  physical: PhysicalMemory,
): Promise<Resumption[]> {
  const memory = new LinearMemory(physical, registers);
  const [ip, size, sp] = [linearIp(registers), codeBits(registers) / 8, registers.general.rsp ?? 0n];
  const [code, stack] = registers.mode === 'long' ? [0n, 0n] : [registers.segments.cs.base, registers.segments.ss.base];
  const bytes = await memory.read(memory.wrap(stack + sp), STACK_WORDS * size);
  const callers = range(Math.floor(bytes.length / size))
    .map((slot) => ({ address: code + readNumber(bytes, slot * size, size), sp: sp + BigInt((slot + 1) * size) }))
    .filter(({ address }) => address > code + 0x100n && address > ip - CODE_REACH && address < ip + CODE_REACH)
    .slice(0, MOST_CALLERS);
  const next = ip + BigInt(instruction?.length ?? 0);
  // A handler may well share the kernel's last halt.
  return next === ip || STANDSTILL.test(await hexAt(memory, next, 3)) ? callers : [{ address: next }, ...callers];
}
