// Whether a routine can go back to its caller, by its code.

import iced from 'iced-x86';

const { Decoder, DecoderOptions, FlowControl } = iced;

/** A jump out of the routine may be a tail call, so that counts too. */
export function mayReturn(code: Uint8Array, bits: 16 | 32 | 64): boolean {
  const decoder = new Decoder(bits, code, DecoderOptions.None);
  let leaves = false;
  while (!leaves && decoder.canDecode) {
    const instruction = decoder.decode();
    const { flowControl, nearBranchTarget } = instruction;
    const isJump = flowControl === FlowControl.UnconditionalBranch || flowControl === FlowControl.ConditionalBranch;
    leaves =
      flowControl === FlowControl.Return ||
      flowControl === FlowControl.IndirectBranch ||
      (isJump && nearBranchTarget >= BigInt(code.length));
    instruction.free();
  }
  decoder.free();
  return leaves;
}
