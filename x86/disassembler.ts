// Decodes the instruction that faulted, and works out its operands from the registers and memory.

import iced from 'iced-x86';
import type { Instruction } from './instruction.ts';
import type { Access } from './model/access.ts';
import { type Operation, operationText } from './model/operation.ts';
import { readNumber } from './numbers.ts';
import type { LinearMemory } from './paging.ts';
import { CACHE, FLAGS } from './register-bits.ts';
import { codeBits, linearAt, linearIp, type Registers } from './registers.ts';
import { type DataRegister, dataRegisters, rplOf, type SegmentRegister } from './selector.ts';

const {
  Code,
  Decoder,
  DecoderOptions,
  Formatter,
  FormatterSyntax,
  InstructionInfoFactory,
  MemorySizeExt,
  Mnemonic,
  OpAccess,
  OpKind,
  Register,
  RegisterExt,
} = iced;
export const WRITES = [OpAccess.Write, OpAccess.CondWrite, OpAccess.ReadWrite, OpAccess.ReadCondWrite];

/** How much of the stack is kept for a return: the frame, and what may have been left below it. */
const FRAME_BYTES = 0x180;

export function newFormatter(): iced.Formatter {
  return Object.assign(new Formatter(FormatterSyntax.Nasm), {
    hexPrefix: '0x',
    hexSuffix: '',
    uppercaseHex: false,
    spaceAfterOperandSeparator: true,
    branchLeadingZeros: false,
  });
}

export async function decodeInstruction(registers: Registers, memory: LinearMemory): Promise<Instruction | undefined> {
  const bytes = await memory.read(linearIp(registers), 15);
  // Without the check, MOV to CS decodes too.
  const decoder = new Decoder(codeBits(registers), bytes, DecoderOptions.NoInvalidCheck);
  decoder.ip = registers.ip;
  const [instruction, factory, formatter] = [decoder.decode(), new InstructionInfoFactory(), newFormatter()];
  const info = factory.info(instruction);
  const used = info.usedMemory();
  try {
    if (instruction.isInvalid) return undefined;
    const accesses = used
      .filter(({ access }) => access !== OpAccess.NoMemAccess && !isRepeatedNever(instruction, registers))
      .map((each) => accessOf(each, instruction.memorySize, registers));
    const [target] = accesses;
    if (target && (await isUnchangedByArpl(instruction, target, registers, memory)))
      accesses[0] = { ...target, kind: 'read' };
    const frame = await frameOf(instruction, registers, memory);
    const operation = frame
      ? returnOf(instruction, frame, registers)
      : await operationOf(instruction, accesses, registers, memory);
    const register = nameOf(instruction.op0Register);
    return {
      text: operation ? operationText(operation) : formatter.format(instruction),
      length: instruction.length,
      operation,
      accesses,
      frame,
      mnemonic: Mnemonic[instruction.mnemonic]?.toLowerCase(),
      features: Array.from(instruction.cpuidFeatures(), (feature) => iced.CpuidFeature[feature] ?? ''),
      control:
        register === 'cr0' || register === 'cr3' || register === 'cr4'
          ? { register, value: registerValue(instruction.op1Register, registers) }
          : undefined,
    };
  } finally {
    // They live in WebAssembly's memory, which is not collected.
    for (const each of [...used, info, instruction, factory, formatter, decoder]) each.free();
  }
}

/** The last instruction of the straight code at `start`: its first branch, or the one that ends at `end`. */
export async function lastInstruction(
  start: bigint,
  end: bigint,
  registers: Registers,
  memory: LinearMemory,
): Promise<{ address: bigint; text: string }> {
  const decoder = new Decoder(codeBits(registers), await memory.read(start, 0x1000), DecoderOptions.None);
  const formatter = newFormatter();
  decoder.ip = start;
  let last = { address: start, text: '' };
  for (let straight = true; straight && decoder.canDecode && decoder.ip !== end; ) {
    const instruction = decoder.decode();
    straight = instruction.flowControl === iced.FlowControl.Next;
    last = { address: instruction.ip, text: straight ? '' : formatter.format(instruction) };
    instruction.free();
  }
  decoder.free();
  formatter.free();
  return last;
}

const nameOf = (register: iced.Register): string => Register[register]?.toLowerCase() ?? '';

function registerValue(register: iced.Register, { general }: Registers): bigint {
  return register === Register.None
    ? 0n
    : BigInt.asUintN(8 * RegisterExt.size(register), general[nameOf(RegisterExt.fullRegister(register))] ?? 0n);
}

/** A repeated string operation has no size of its own, and `element` is that of one round. */
function accessOf(used: iced.UsedMemory, element: iced.MemorySize, registers: Registers): Access {
  const sum =
    registerValue(used.base, registers) + registerValue(used.index, registers) * BigInt(used.scale) + used.displacement;
  const sizing = used.base || used.index;
  const offset = BigInt.asUintN(sizing ? 8 * RegisterExt.size(sizing) : 64, sum);
  return {
    kind: WRITES.includes(used.access) ? 'write' : 'read',
    register: (nameOf(used.segment) || 'ds') as SegmentRegister,
    offset,
    size: MemorySizeExt.size(used.memorySize) || MemorySizeExt.size(element) || 1,
  };
}

async function operationOf(
  instruction: iced.Instruction,
  accesses: readonly Access[],
  registers: Registers,
  memory: LinearMemory,
): Promise<Operation | undefined> {
  const read = (register: SegmentRegister, offset: bigint, size: number): Promise<Uint8Array> =>
    memory.read(linearAt(registers, register, offset), size);
  const source = accesses.find(({ kind }) => kind === 'read');
  const operand = source ? await read(source.register, source.offset, Math.min(source.size, 10)) : new Uint8Array();
  const word = (index: number): number =>
    Number(
      instruction.opKind(index) === OpKind.Register
        ? registerValue(instruction.opRegister(index), registers) & 0xffffn
        : readNumber(operand, 0, 2),
    );
  // A far pointer has its selector last.
  const pointer = {
    selector: Number(readNumber(operand, operand.length - 2, 2)),
    offset: readNumber(operand, 0, Math.max(0, operand.length - 2)),
  };
  const mnemonic = Mnemonic[instruction.mnemonic]?.toLowerCase() ?? '';
  const target =
    instruction.op0Kind === OpKind.Register ? (nameOf(instruction.op0Register) as DataRegister) : undefined;
  if (source && operand.length === 0) return undefined;
  if (target && dataRegisters.includes(target) && mnemonic !== 'push')
    return { op: 'load', register: target, selector: mnemonic === 'pop' ? Number(readNumber(operand, 0, 2)) : word(1) };
  if (/^l[defgs]s$/.test(mnemonic))
    return { op: 'load', register: mnemonic.slice(1) as DataRegister, selector: pointer.selector };
  if (mnemonic === 'ltr' || mnemonic === 'lldt') return { op: mnemonic, selector: word(0) };
  if (mnemonic === 'jmp' || mnemonic === 'call') {
    if (instruction.isJmpFarIndirect || instruction.isCallFarIndirect) return { op: mnemonic, ...pointer };
    const offset = BigInt(
      instruction.op0Kind === OpKind.FarBranch16 ? instruction.farBranch16 : instruction.farBranch32,
    );
    return instruction.isJmpFar || instruction.isCallFar
      ? { op: mnemonic, selector: instruction.farBranchSelector, offset }
      : undefined;
  }
  return undefined;
}

type Frame = NonNullable<Instruction['frame']>;

async function frameOf(
  { code }: iced.Instruction,
  registers: Registers,
  memory: LinearMemory,
): Promise<Frame | undefined> {
  const size = { w: 2, d: 4, q: 8 }[/^(?:Retf|Iret)([wdq])/.exec(Code[code] ?? '')?.[1] ?? ''];
  if (!size) return undefined;
  const stackSize = registers.mode === 'long' ? 64 : registers.segments.ss.flags & CACHE.DB ? 32 : 16;
  const address = linearAt(registers, 'ss', BigInt.asUintN(stackSize, registers.general.rsp ?? 0n));
  const bytes = await memory.read(address, FRAME_BYTES);
  return bytes.length > 0 ? { size, address, bytes } : undefined;
}

function returnOf(instruction: iced.Instruction, { size, bytes }: Frame, { flags }: Registers): Operation {
  const popped = { offset: readNumber(bytes, 0, size), selector: Number(readNumber(bytes, size, 2)) };
  if (instruction.mnemonic === Mnemonic.Retf) {
    const skipped = instruction.opCount > 0 ? instruction.immediate16 : 0;
    return { op: 'retf', ...popped, stack: Number(readNumber(bytes, 3 * size + skipped, 2)) };
  }
  const toVirtual = (Number(readNumber(bytes, 2 * size, Math.min(size, 4))) & FLAGS.VM) !== 0;
  return {
    op: 'iret',
    ...popped,
    stack: Number(readNumber(bytes, 4 * size, 2)),
    nested: (flags & FLAGS.NT) !== 0,
    toVirtual,
  };
}

/** ARPL stores only if it has to raise the RPL. */
async function isUnchangedByArpl(
  instruction: iced.Instruction,
  { register, offset }: Access,
  registers: Registers,
  memory: LinearMemory,
): Promise<boolean> {
  if (instruction.mnemonic !== Mnemonic.Arpl) return false;
  const [selector = 0] = await memory.read(linearAt(registers, register, offset), 1);
  return rplOf(selector) >= rplOf(Number(registerValue(instruction.op1Register, registers)));
}

/** A REP whose count is 0 makes no access. */
function isRepeatedNever(instruction: iced.Instruction, { general }: Registers): boolean {
  const isRepeated = instruction.isStringInstruction && (instruction.hasRepPrefix || instruction.hasRepnePrefix);
  return isRepeated && BigInt.asUintN(32, general.rcx ?? 0n) === 0n;
}
