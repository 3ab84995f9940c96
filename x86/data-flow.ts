// What an instruction reads and writes, for following a value through it.

import iced from 'iced-x86';
import { WRITES } from './disassembler.ts';
import { range } from './numbers.ts';

const {
  Decoder,
  DecoderOptions,
  FlowControl,
  InstructionInfoFactory,
  MemorySizeExt,
  Mnemonic,
  OpAccess,
  OpKind,
  Register,
  RegisterExt,
} = iced;
const READS = [OpAccess.Read, OpAccess.CondRead, OpAccess.ReadWrite, OpAccess.ReadCondWrite];

/** Some bits of a register, by the name of the whole: AH is 8 bits of `rax`, from bit 8. */
export interface RegisterPart {
  readonly kind: 'register';
  readonly name: string;
  readonly shift: bigint;
  readonly bits: number;
}

export type Operand =
  | RegisterPart
  | { readonly kind: 'memory'; readonly bits: number }
  | { readonly kind: 'constant'; readonly value: bigint };

export interface DataFlow {
  readonly address: bigint;
  readonly next: bigint;
  /** In lower case. */
  readonly mnemonic: string;
  readonly bits: CodeWidth;
  readonly operands: readonly Operand[];
  readonly reads: readonly RegisterPart[];
  readonly writes: readonly RegisterPart[];
  /** The registers that its accesses to memory, or LEA, add up. */
  readonly addressing: readonly RegisterPart[];
  readonly displacement: bigint;
  /** In bytes, of what it loads and stores itself. The CPU's own accesses to descriptors come after those. */
  readonly loaded: number;
  readonly stored: number;
  /** What it adds to the stack pointer. */
  readonly stackStep: number;
  /** The distance from `next` to the target of a direct branch. */
  readonly jump?: bigint;
  readonly fallsThrough: boolean;
}

export type CodeWidth = 16 | 32 | 64;

function partOf(register: iced.Register): RegisterPart {
  const isHigh = register >= Register.AH && register <= Register.BH;
  const name = Register[RegisterExt.fullRegister(register)]?.toLowerCase() ?? '';
  return { kind: 'register', name, shift: isHigh ? 8n : 0n, bits: 8 * RegisterExt.size(register) };
}

/** Nothing unless the bytes are exactly one instruction at this width. */
export function dataFlowOf(bytes: Uint8Array, address: bigint, bits: CodeWidth): DataFlow | undefined {
  const decoder = new Decoder(bits, bytes, DecoderOptions.NoInvalidCheck);
  const [instruction, factory] = [decoder.decode(), new InstructionInfoFactory()];
  const info = factory.info(instruction);
  const [registers, memory] = [info.usedRegisters(), info.usedMemory()];
  try {
    if (instruction.isInvalid || instruction.length !== bytes.length) return undefined;
    const sizeOf = (size: iced.MemorySize): number =>
      MemorySizeExt.size(size) || MemorySizeExt.size(instruction.memorySize);
    const total = (accesses: readonly iced.OpAccess[]): number =>
      memory.reduce((sum, each) => sum + (accesses.includes(each.access) ? sizeOf(each.memorySize) : 0), 0);
    const used = (accesses: readonly iced.OpAccess[]): RegisterPart[] =>
      registers.filter(({ access }) => accesses.includes(access)).map(({ register }) => partOf(register));
    const addressing = [
      instruction.memoryBase,
      instruction.memoryIndex,
      ...memory.flatMap(({ base, index }) => [base, index]),
    ];
    const { flowControl, length, op0Kind } = instruction;
    const isNear = op0Kind >= OpKind.NearBranch16 && op0Kind <= OpKind.NearBranch64;
    return {
      address,
      next: address + BigInt(length),
      mnemonic: Mnemonic[instruction.mnemonic]?.toLowerCase() ?? '',
      bits,
      operands: range(instruction.opCount).map((index) => operandOf(instruction, index)),
      reads: used(READS),
      writes: used(WRITES),
      addressing: [...new Set(addressing)].filter((each) => RegisterExt.isGPR(each)).map(partOf),
      displacement: instruction.isIpRelMemoryOperand
        ? BigInt.asUintN(64, address + instruction.memoryDisplacement)
        : instruction.memoryDisplacement,
      loaded: total(READS),
      stored: total(WRITES),
      stackStep: instruction.stackPointerIncrement,
      jump: isNear ? BigInt.asIntN(bits, instruction.nearBranchTarget - BigInt(length)) : undefined,
      fallsThrough: flowControl === FlowControl.Next || flowControl === FlowControl.ConditionalBranch,
    };
  } finally {
    // They live in WebAssembly's memory, which is not collected.
    for (const each of [...registers, ...memory, info, instruction, factory, decoder]) each.free();
  }
}

function operandOf(instruction: iced.Instruction, index: number): Operand {
  const kind = instruction.opKind(index);
  if (kind === OpKind.Register) return partOf(instruction.opRegister(index));
  if (kind >= OpKind.MemorySegSI) return { kind: 'memory', bits: 8 * MemorySizeExt.size(instruction.memorySize) };
  return { kind: 'constant', value: kind >= OpKind.Immediate8 ? instruction.immediate(index) : 0n };
}
