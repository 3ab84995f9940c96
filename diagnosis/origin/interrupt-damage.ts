// A value that an interrupt's handler has changed under the code that it interrupted.

import { isSameAddress } from '../../x86/numbers.ts';
import type { DecodedExecution, DecodedRecord } from './decoded-record.ts';
import { bytesOf, FollowedBits } from './followed-bits.ts';
import { undo } from './undo-instruction.ts';

/** A trace as it has gone back over an IRET. */
export interface Crossing {
  readonly iret: DecodedExecution;
  /** Where that returned to. */
  readonly resumed: bigint;
  readonly followed: FollowedBits;
}

export interface InterruptDamage {
  /** A register by the name of its whole, or else 'flags' or 'red zone'. */
  readonly what: string;
  /** The handler's first instruction, and those that had a hand in the change. */
  readonly handler: bigint;
  readonly lines: readonly bigint[];
}

/** A handler that is longer has most likely switched to another task. */
const MOST_HANDLER_INSTRUCTIONS = 20_000;
/** The psABI lets 64-bit code use so much below its stack pointer. */
const RED_ZONE = 128;
const FRAME_64 = 40;

export function damageAt(
  decoded: DecodedRecord,
  { iret, resumed, followed: atReturn }: Crossing,
): InterruptDamage | undefined {
  const handler = handlerBefore(decoded, iret, resumed);
  if (!handler) return undefined;
  const [entry, firstCall] = [
    handler.at(-1)?.flow.address ?? 0n,
    handler.findLast(({ flow }) => flow.mnemonic === 'call'),
  ];
  const damage = (what: string, writer?: DecodedExecution): InterruptDamage => {
    const isCalled = writer && firstCall && writer.position > firstCall.position;
    return {
      what,
      handler: entry,
      lines: [isCalled ? firstCall.flow.address : entry, ...(writer ? [writer.flow.address] : [])],
    };
  };

  for (const [key, bits] of atReturn.registers) {
    const name = key.slice(key.indexOf(' ') + 1);
    if (key !== `${iret.cpu} ${name}` || !/^r(?!sp)/.test(name)) continue;
    // A register that was saved and restored leads back to itself.
    const followed = new FollowedBits();
    followed.registers.set(key, bits);
    const writers = handler.filter((execution) => undo(execution, followed, true));
    if (!followed.registers.has(key)) return damage(name, writers[0]);
  }

  const frame = iret.loads[0]?.physical ?? 0;
  const slot = iret.loads[0]?.size ?? 4;
  const writerOf = (bytes: readonly number[]): DecodedExecution | undefined =>
    handler.find(({ stores, flow }) => bytesOf(stores, flow.stored).some((byte) => bytes.includes(byte)));
  const flagsWriter = writerOf(
    [...atReturn.memory.keys()].filter((byte) => byte >= frame + 2 * slot && byte < frame + 3 * slot),
  );
  if (atReturn.has(iret.cpu, { name: 'flags' }) && flagsWriter) return damage('flags', flagsWriter);
  if (iret.flow.mnemonic !== 'iretq' || atReturn.has(iret.cpu, { name: 'flags' })) return undefined;
  const below = [...atReturn.memory.keys()].filter(
    (byte) => byte < frame + FRAME_64 && byte >= frame + FRAME_64 - RED_ZONE,
  );
  return below.some((byte) => byte >= frame) || writerOf(below) ? damage('red zone', writerOf(below)) : undefined;
}

/** Its instructions, latest first. Nothing for a system call, which is meant to change registers, or for a return to other code. */
function handlerBefore(
  decoded: DecodedRecord,
  iret: DecodedExecution,
  resumed: bigint,
): DecodedExecution[] | undefined {
  const handler: DecodedExecution[] = [];
  let [later, isFound] = [iret.flow, false];
  decoded.nearby(iret.position, (execution) => {
    const { flow, cpu } = execution;
    if (cpu !== iret.cpu) return true;
    if (decoded.isInterrupted(flow, later)) {
      const successors = [flow.next, flow.next + (flow.jump ?? 0n)];
      isFound = flow.mnemonic !== 'int' && successors.some((next) => isSameAddress(next, resumed));
      return false;
    }
    later = flow;
    return handler.push(execution) < MOST_HANDLER_INSTRUCTIONS;
  });
  return isFound ? handler : undefined;
}
