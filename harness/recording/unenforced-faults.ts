// Mistakes that raise nothing on QEMU, looked for while a CPU is held.

import type { Fault } from '../../capture/cpu-state.ts';
import { suspectRange } from '../../capture/history/changes.ts';
import type { NewEvent } from '../../capture/history/event-log.ts';
import { refusedAccess } from '../../diagnosis/crash-suspects.ts';
import { physicalOf, placeIn } from '../../diagnosis/search/linked-addresses.ts';
import { controlProblem } from '../../x86/model/control.ts';
import { hex, range, readNumber } from '../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { CR0, EFER } from '../../x86/register-bits.ts';
import { movedTo, type Registers } from '../../x86/registers.ts';
import type { InstructionEvent } from '../engines/trace-events.ts';
import type { BootProgress } from './boot-progress.ts';
import { decoder, withInstruction } from './fault-details.ts';
import { readCpu } from './read-cpus.ts';

/** By their numbers in an instruction. */
const GENERAL = 'rax rcx rdx rbx rsp rbp rsi rdi'.split(' ');

export interface Held extends Pick<InstructionEvent, 'cause' | 'cpu' | 'next' | 'operand'> {
  readonly address: bigint;
  readonly registers: Registers;
  /** The CPU as it was last seen. */
  readonly before?: Registers;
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
  const state = () => readCpu(cpu, registers, memory, owners, symbolMap);
  switch (cause) {
    case 'control':
      return refusedWrite(held);
    case 'stray': {
      const physical = physicalOf(symbolMap, operand);
      if (physical === undefined || registers.cr0 & CR0.PG) return undefined;
      const target = { how: 'virtual', used: operand, meant: placeIn(symbolMap, physical) } as const;
      return { kind: 'stray-store', cpu, address, fault: plain, target };
    }
    case 'access': {
      const fault = suspectRange(registers) && (await withInstruction(plain, symbolMap, memory));
      if (!fault || !refusedAccess(fault)) return undefined;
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

/** A MOV to CR0 that turns paging on. Its source register still holds the value. */
async function refusedWrite({ cpu, address, registers: now, before, memory }: Held): Promise<NewEvent | undefined> {
  if (!before || before.cr0 & CR0.PG || before.segments.cs.selector !== now.segments.cs.selector) return undefined;
  const { cr0, mode, segments } = before;
  const earlier = { ...now, cr0, mode, efer: now.efer & ~EFER.LMA, segments: { ...now.segments, cs: segments.cs } };
  const registers = movedTo(earlier, address);
  const [first, second, modrm = 0] = await new LinearMemory(memory, registers).read(address, 3);
  const value = BigInt.asUintN(32, now.general[GENERAL[modrm & 7] ?? ''] ?? 0n);
  const control = { register: 'cr0', value } as const;
  if (first !== 0x0f || second !== 0x22 || !(value & CR0.PG)) return undefined;
  const instruction = { text: `mov cr0, ${hex(value)}`, control };
  const fault: Fault = { end: 'unenforced', cpu, chain: [], registers, instruction };
  const walk = await new LinearMemory(memory, now).walk(address);
  const isRefused =
    controlProblem(registers, control) ||
    walk.entries.some(({ hasRights, reserved, value }) => !hasRights && reserved && value & 1n);
  return isRefused ? { kind: 'forbidden-write', cpu, address, fault: { ...fault, clues: { walk } } } : undefined;
}

/** Most of its entries lead into the BIOS's segment. */
const isVectorTable = (bytes: Uint8Array): boolean =>
  range(bytes.length >> 2).filter((vector) => readNumber(bytes, 4 * vector + 2, 2) === 0xf000n).length > 24;
