// Whether bytes make sense as code, at one width or another.

import iced from 'iced-x86';
import { newFormatter } from './disassembler.ts';

export interface CodeReading {
  /** Instructions that no kernel has at such a place. */
  readonly oddities: number;
  /** What code does after a mode switch: loads of segment, table and control registers, and far jumps to a selector. */
  readonly landmarks: number;
  readonly lines: readonly string[];
}

const MOST_INSTRUCTIONS = 12;
const ODD =
  /^(aa[asdm]|da[as]|arpl|bound|into|salc|l[de]s|enter|sahf|ins[bwd]|outs[bwd]|f[a-mo-w]\w*|retf \S+|xlatb|cmc|jn?[op] .*)\b|^(add|or|adc) \[.*\], [a-d][lh]$|^add [a-d][lh], [a-d][lh]$/;
const LANDMARK = /^(mov ([defgs]s|cr\d), |l[gi]dt |ltr )/;
/** REX prefixes, as they read outside 64-bit code. */
const REX = /^(dec e?(ax|cx|sp|bp)|inc e?(cx|sp|bp))$/;

/** Up to the first jump, return or halt. */
export function readCode(bytes: Uint8Array, bits: number): CodeReading {
  const [decoder, formatter] = [new iced.Decoder(bits, bytes, iced.DecoderOptions.None), newFormatter()];
  const lines: string[] = [];
  let [oddities, landmarks] = [0, 0];
  for (let goesOn = true; goesOn && decoder.canDecode && lines.length < MOST_INSTRUCTIONS; ) {
    const instruction = decoder.decode();
    const line = instruction.isInvalid ? 'an invalid opcode' : formatter.format(instruction);
    const isFar = instruction.isJmpFar || instruction.isCallFar;
    const selector = isFar ? instruction.farBranchSelector : 8;
    if (instruction.isInvalid || ODD.test(line) || REX.test(line) || selector === 0 || selector > 0xff) oddities++;
    else if (isFar || LANDMARK.test(line)) landmarks++;
    lines.push(line);
    goesOn = !instruction.isInvalid && !/^(jmp|i?ret|hlt|mov cr0)/.test(line);
    instruction.free();
  }
  decoder.free();
  formatter.free();
  return { oddities, landmarks, lines };
}

/** The other width at which the bytes are plainly code, if they are not at this one. */
export function betterWidth(
  bytes: Uint8Array,
  runs: number,
): { assembled: number; meant: string; seen: string } | undefined {
  const own = readCode(bytes, runs);
  const scored = [16, 32, 64]
    .filter((bits) => bits !== runs)
    .map((bits) => ({ bits, ...readCode(bytes, bits) }))
    .map((other) => ({ ...other, gain: other.landmarks - own.landmarks + own.oddities }))
    .filter(
      ({ bits, oddities, gain, landmarks }) =>
        oddities === 0 && ((gain >= 2 && bits > 16) || (gain > 0 && landmarks > own.landmarks)),
    );
  // Much code reads alike at 32 and 64 bits, and the first is the likelier.
  const best = scored.reduce<(typeof scored)[0] | undefined>(
    (most, each) => (most && most.gain >= each.gain ? most : each),
    undefined,
  );
  const first = best?.lines.findIndex((line, index) => line !== own.lines[index]) ?? -1;
  return best && first >= 0
    ? { assembled: best.bits, meant: best.lines[first] ?? '', seen: own.lines[first] ?? '' }
    : undefined;
}

/** Whether code that follows a mode switch starts here. */
export function isLanding(bytes: Uint8Array, bits: number): boolean {
  const { oddities, landmarks } = readCode(bytes, bits);
  return oddities === 0 && landmarks > 0;
}
