// Mistakes that raise nothing on QEMU, looked for while a CPU is held.

import type { Fault } from '../../capture/cpu-state.ts';
import { controlWriteOf } from '../../capture/cpu-state.ts';
import type { NewEvent } from '../../capture/history/event-log.ts';
import { windowsOf } from '../../capture/history/segment-windows.ts';
import { physicalOf, placeIn } from '../../capture/linked-addresses.ts';
import { controlProblem } from '../../x86/model/control.ts';
import { refusedAccesses } from '../../x86/model/instruction-access.ts';
import { hex, range, readNumber } from '../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { CR0, EFER } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import type { InstructionEvent } from '../engines/trace-events.ts';
import type { BootProgress } from './boot-progress.ts';
import { decoder, withInstruction } from './exceptions/fault-details.ts';
import { readCpu } from './read-cpus.ts';

/** By their numbers in an instruction. */
const GENERAL = 'rax rcx rdx rbx rsp rbp rsi rdi r8 r9 r10 r11 r12 r13 r14 r15'.split(' ');

export interface Held extends Pick<InstructionEvent, 'cause' | 'cpu' | 'next' | 'operand'> {
  readonly address: bigint;
  readonly registers: Registers;
  readonly memory: PhysicalMemory;
}

export async function unenforcedFaultAt(
  held: Held,
  { symbolMap, owners, allows }: BootProgress,
): Promise<NewEvent | undefined> {
  const { cause, cpu, address, next, operand = 0n, registers, memory } = held;
  const plain: Fault = {
    end: cause === 'zeros' || cause === 'low' ? 'no-code' : 'unenforced',
    cpu,
    chain: [],
    registers,
  };
  const state = () => readCpu(cpu, registers, memory, owners);
  switch (cause) {
    case 'writing':
      return refusedWrite(held);
    case 'stray': {
      const physical = physicalOf(symbolMap, operand);
      if (physical === undefined || registers.cr0 & CR0.PG) return undefined;
      const target = { how: 'virtual', used: operand, meant: placeIn(symbolMap, physical) } as const;
      return { kind: 'stray-store', cpu, address, fault: plain, target };
    }
    case 'access': {
      const fault = windowsOf(registers) && (await withInstruction(plain, symbolMap, memory));
      if (!fault || refusedAccesses(registers, fault.instruction).length === 0) return undefined;
      return { kind: 'forbidden-access', cpu, address, fault, state: await state(), allowed: allows(address) };
    }
    case 'low':
    case 'zeros': {
      const linear = new LinearMemory(memory, registers);
      if (cause === 'low' && !isVectorTable(await linear.read(0n, 0x80))) return undefined;
      const { address: jump, text } = await (await decoder()).lastInstruction(address, next, registers, linear);
      const arrival = {
        at: placeIn(symbolMap, jump),
        block: address,
        text,
        into: cause === 'low' ? 'vectors' : 'zeros',
      } as const;
      const fault = { ...(await withInstruction(plain, symbolMap, memory)), clues: { arrival } };
      return { kind: 'no-code', cpu, address: jump, fault, state: await state() };
    }
    default:
      return undefined;
  }
}

/** It is decoded by hand, as a kernel that works should not wait for the disassembler to load. */
async function refusedWrite({ cpu, address, registers, memory }: Held): Promise<NewEvent | undefined> {
  const bytes = await new LinearMemory(memory, registers).read(address, 4);
  const rex = registers.mode === 'long' && (bytes[0] ?? 0) >> 4 === 4 ? (bytes[0] ?? 0) : 0;
  const [first, opcode, modrm = 0] = bytes.subarray(rex ? 1 : 0);
  const source = registers.general[GENERAL[(modrm & 7) + 8 * (rex & 1)] ?? ''] ?? 0n;
  const register = ({ 0: 'cr0', 4: 'cr4' } as const)[(modrm >> 3) & 7];
  const moved = opcode === 0x22 &&
    register &&
    !(rex & 4) && { register, value: BigInt.asUintN(registers.mode === 'long' ? 64 : 32, source) };
  const instruction = moved ? { text: `mov ${register}, ${hex(moved.value)}`, control: moved } : { text: 'wrmsr' };
  const fault: Fault = { end: 'unenforced', cpu, chain: [], registers, instruction };
  const write = first === 0x0f && (moved || opcode === 0x30) && registers.cpl === 0 ? controlWriteOf(fault) : undefined;
  if (!write) return undefined;
  // Outside long mode, the CPU reads the top level of PAE's tables at this very write.
  const loadsTables = write.register === 'cr0' && write.value & ~registers.cr0 & CR0.PG && !(registers.efer & EFER.LME);
  const walk = loadsTables
    ? await new LinearMemory(memory, { ...registers, cr0: write.value }).walk(address)
    : undefined;
  const isRefused =
    controlProblem(registers, write) ||
    walk?.entries.some(({ hasRights, reserved, value }) => !hasRights && reserved && value & 1n);
  return isRefused ? { kind: 'forbidden-write', cpu, address, fault: { ...fault, clues: { walk } } } : undefined;
}

/** Most of its entries lead into the BIOS's segment. */
const isVectorTable = (bytes: Uint8Array): boolean =>
  range(bytes.length >> 2).filter((vector) => readNumber(bytes, 4 * vector + 2, 2) === 0xf000n).length > 24;
