// Where compiled code writes to a range of addresses: directly, through a register, or by passing a pointer into it.

import type iced from 'iced-x86';
import type { Elf } from '../elf.ts';
import { symbolAt } from '../symbols/lookup.ts';
import type { Store } from './binary.ts';

interface Piece {
  readonly address: bigint;
  readonly bytes: Uint8Array;
}

type Pointer = Pick<Store, 'address' | 'isIndexed'>;
type Inside = (address: bigint) => boolean;

const [MOST_MENTIONS, MOST_BEFORE, AFTER] = [256, 0x2000n, 160];
const ARGUMENTS = ['RDI', 'RSI'] as const;

export async function storesIn(code: readonly Piece[], elf: Elf, from: bigint, to: bigint): Promise<Store[]> {
  const mentions = code.flatMap((piece) => mentionsIn(piece, from, to).map((at) => ({ piece, at })));
  if (mentions.length === 0) return [];
  const decoder = (await import('iced-x86')).default;
  const { labels } = elf;
  return mentions.slice(0, MOST_MENTIONS).flatMap(({ piece, at }) => {
    const address = piece.address + BigInt(at);
    // Only a label is sure to start an instruction.
    const start = labels.reduce(
      (best, each) => (each.address > best && each.address <= address ? each.address : best),
      piece.address,
    );
    if (address - start > MOST_BEFORE) return [];
    const stretch = { address: start, bytes: piece.bytes.subarray(Number(start - piece.address), at + AFTER) };
    const by = symbolAt(labels, start) ?? 'the code';
    const inside: Inside = (each) => each >= from && each < to;
    return follow(decoder, stretch, elf.bits, inside, from).map((pointer) => ({ ...pointer, by }));
  });
}

/** The places of 32-bit numbers that lead into the range, as they are or relative to the next instruction. */
function mentionsIn({ address, bytes }: Piece, from: bigint, to: bigint): number[] {
  const context = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const [low, here, size] = [Number(BigInt.asIntN(32, from)), Number(BigInt.asIntN(32, address)), Number(to - from)];
  const places: number[] = [];
  for (let at = 0; at + 4 <= bytes.length; at++) {
    const offset = context.getInt32(at, true) - low;
    // An immediate of up to 4 bytes may follow a displacement.
    if (offset >>> 0 < size || (offset + here + at + 8) >>> 0 < size + 4) places.push(at);
  }
  return places;
}

function follow(x86: typeof iced, { address, bytes }: Piece, bits: number, inside: Inside, from: bigint): Pointer[] {
  const { Decoder, DecoderOptions, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register, RegisterExt } = x86;
  const [decoder, factory] = [new Decoder(bits, bytes, DecoderOptions.None), new InstructionInfoFactory()];
  const writes = [OpAccess.Write, OpAccess.CondWrite, OpAccess.ReadWrite, OpAccess.ReadCondWrite];
  const held = new Map<number, Pointer>();
  const heldIn = (register: iced.Register): Pointer | undefined => held.get(RegisterExt.fullRegister(register));
  const found: Pointer[] = [];
  const handOver = (pointer?: Pointer): unknown =>
    pointer && (pointer.address >= from + 8n || pointer.isIndexed) && found.push(pointer);

  const memoryOf = ({ memoryBase, memoryIndex, memoryDisplacement }: iced.Instruction): Pointer | undefined => {
    const registers = [memoryBase, memoryIndex].filter((each) => each !== Register.None && each !== Register.RIP);
    if (inside(memoryDisplacement)) return { address: memoryDisplacement, isIndexed: registers.length > 0 };
    const base = registers.map(heldIn).find(Boolean);
    const moved = (base?.address ?? 0n) + BigInt.asIntN(32, memoryDisplacement);
    return base && { address: moved, isIndexed: base.isIndexed || registers.length > 1 };
  };
  const operandOf = (instruction: iced.Instruction, operand: number): Pointer | undefined => {
    const kind = instruction.opKind(operand);
    if (kind === OpKind.Register) return heldIn(instruction.opRegister(operand));
    if (kind === OpKind.Memory) return instruction.mnemonic === Mnemonic.Lea ? memoryOf(instruction) : undefined;
    const isWide = [OpKind.Immediate32, OpKind.Immediate32to64, OpKind.Immediate64].includes(kind);
    const value = isWide ? BigInt.asUintN(bits, instruction.immediate(operand)) : -1n;
    return inside(value) ? { address: value, isIndexed: false } : undefined;
  };

  decoder.ip = address;
  while (decoder.canDecode) {
    const instruction = decoder.decode();
    const { mnemonic, op0Kind, op0Register, opCount } = instruction;
    const info = factory.info(instruction);
    const isWritten = opCount > 0 && writes.includes(info.op0Access);
    const string = instruction.isStringInstruction && isWritten && heldIn(Register.RDI);
    const target = isWritten && op0Kind === OpKind.Memory && memoryOf(instruction);
    if (string) found.push({ ...string, isIndexed: true });
    else if (target) found.push(target);
    else if (mnemonic === Mnemonic.Push) handOver(operandOf(instruction, 0));
    else if ([Mnemonic.Call, Mnemonic.Ret].includes(mnemonic)) {
      if (mnemonic === Mnemonic.Call && bits === 64) for (const name of ARGUMENTS) handOver(heldIn(Register[name]));
      for (const name of [...ARGUMENTS, 'RAX', 'RCX', 'RDX'] as const) held.delete(Register[name]);
    } else if (isWritten && op0Kind === OpKind.Register) {
      const source = opCount === 2 ? operandOf(instruction, 1) : undefined;
      const sum = mnemonic === Mnemonic.Add && (source ?? heldIn(op0Register));
      const next = sum ? { ...sum, isIndexed: true } : [Mnemonic.Mov, Mnemonic.Lea].includes(mnemonic) && source;
      if (next) held.set(RegisterExt.fullRegister(op0Register), next);
      else held.delete(RegisterExt.fullRegister(op0Register));
    }
    info.free();
    instruction.free();
  }
  decoder.free();
  factory.free();
  return found.filter((pointer) => inside(pointer.address));
}
