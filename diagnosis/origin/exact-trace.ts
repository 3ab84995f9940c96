// The part of a trace in which the bits stay as they are: copied, shifted, or merged with others. It ends where they were born.

import type { DecodedExecution, DecodedRecord } from './decoded-record.ts';
import { bytesOf, type FollowedBits } from './followed-bits.ts';
import { type Effect, undo } from './undo-instruction.ts';

export interface ExactStep extends Effect {
  readonly address: bigint;
  readonly mnemonic: string;
  /** The first byte that was followed to here, where the bits have passed through a loop that fills or copies memory. */
  readonly filled?: number;
  readonly isStore: boolean;
  readonly isPush: boolean;
}

/** How many entries of the record around a store are searched for the next round of its loop. */
const NEAR = 64;

export class ExactTrace {
  /** Latest first. */
  readonly steps: ExactStep[] = [];
  /** Bytes that the loader has put into the kernel's image. */
  readonly loaded: number[] = [];
  /** Whether some of the bits are in a frame that the CPU has pushed. */
  isFromFrame = false;
  private filled?: number;

  constructor(readonly followed: FollowedBits) {}

  undo(decoded: DecodedRecord, execution: DecodedExecution, placed: readonly number[]): void {
    const { followed } = this;
    const { flow, stores } = execution;
    this.loaded.push(...placed.filter((byte) => followed.takeMemory([byte])));
    const stored = bytesOf(stores, flow.stored).find((byte) => followed.memory.has(byte));
    const effect = undo(execution, followed, true);
    if (!effect) return;
    if (stored !== undefined && flow.stackStep === 0 && isInLoop(decoded, execution)) this.filled = stored;
    const { address, mnemonic, stackStep } = flow;
    this.steps.push({
      ...effect,
      address,
      mnemonic,
      filled: this.filled,
      isStore: stored !== undefined,
      isPush: stackStep < 0,
    });
  }
}

/** Whether the same instruction stores to the next bytes just before or after, as in a memset. */
export function isInLoop({ record }: DecodedRecord, { position, number, stores: [own] }: DecodedExecution): boolean {
  let found = false;
  record.nearby(Math.min(record.end, position + NEAR), (other) => {
    found = other.number === number && Math.abs((other.stores[0]?.physical ?? 0) - (own?.physical ?? 0)) === own?.size;
    return !found && other.position > position - NEAR;
  });
  return found;
}
