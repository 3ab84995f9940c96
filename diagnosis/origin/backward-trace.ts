// Walks a replay's record backwards, and follows some bits to where they were born.

import type { ExecutionRecord } from '../../capture/execution-record.ts';
import type { Position } from '../../capture/position.ts';
import type { DataFlow } from '../../x86/data-flow.ts';
import type { CountedStep, DecodedExecution, DecodedRecord } from './decoded-record.ts';
import { ExactTrace } from './exact-trace.ts';
import { bytesOf, FollowedBits } from './followed-bits.ts';
import type { Crossing } from './interrupt-damage.ts';
import { topAt, topBefore } from './stack-tracking.ts';
import type { Effect } from './undo-instruction.ts';
import { isStackPointer, loadsStackPointer, undo } from './undo-instruction.ts';

/** An instruction that had a hand in the value. */
export interface TraceStep extends Effect, CountedStep {
  /** Whether it wrote the very bytes that the check read. */
  readonly isFinalStore: boolean;
  readonly loadsStackPointer?: boolean;
  readonly mnemonic?: string;
  readonly isFromRegister?: boolean;
  /** Whether it led to an address, and not to the value that was there. */
  readonly isOfAddress?: boolean;
}

export interface TraceContext {
  /** Whether this byte is part of the kernel's file, and so has a declaration. */
  readonly isInImage: (physical: number) => boolean;
  /** Whether this instruction is a loader's. What it puts into the kernel's image counts as declared. */
  readonly isLoader: (address: bigint) => boolean;
  /** Whether the kernel's file has code at this address. */
  readonly isCode: (address: bigint) => boolean;
  /** The bytes of the TSS that hold the ring 0 stack pointer. */
  readonly ringStack: readonly number[];
}

/** A trace that has spread over more instructions than this says nothing of any. */
const MOST_STEPS = 48;
const MOST_CROSSINGS = 8;
/** After so many instructions that leave the followed memory alone, the walk skips to the next store within so many bytes of it. */
const [LEAST_IDLE, NEAR] = [256, 128];
const [LEAST_FRAME_SLOTS, MOST_FRAME_SLOTS] = [3, 6];

export class BackwardTrace {
  /** Latest first, each instruction once. */
  readonly steps: TraceStep[] = [];
  readonly followed = new FollowedBits();
  /** The bytes that the check read, for as long as no store to them has been found. */
  readonly unwritten = new Set<number>();
  /** Bytes of the kernel's image that still were as its loader left them. */
  readonly loaded = new Set<number>();
  /** Whether it has come to the start of the record with bits still to follow. */
  isExhausted = false;
  /** Whether the check read its value from where nothing was ever put, through the stack pointer or another. */
  wrongPointer?: 'stack' | 'other';
  /** Whether the check itself came before the record's start, so that nothing could be followed. */
  isBeforeRecord = false;
  /** Set where the check has read an entry that holds nothing. */
  emptyEntry?: { readonly byte: number; readonly wasCleared: boolean; readonly isSure: boolean };
  /** The first few returns from an interrupt that lie between the value's birth and its use. */
  readonly crossings: Crossing[] = [];
  /** Present once the walk has begun. */
  exact?: ExactTrace;
  private isOfAddress = false;

  constructor(private readonly context: TraceContext) {}

  followMemory(bytes: readonly number[], mask?: bigint): void {
    this.followed.addMemory(bytes, mask);
    for (const byte of bytes) if (this.followed.memory.has(byte)) this.unwritten.add(byte);
  }

  /** The registers that make up the address of this instruction's access. */
  followAddress({ cpu, flow }: DecodedExecution): void {
    const own = flow.addressing.filter((part) => !isStackPointer(part));
    for (const part of own.length > 0 ? own : flow.addressing) this.followed.addRegister(cpu, part);
  }

  /** Whether nothing has ever been put there, so that the address that led there is what is wrong. */
  isNowhere(record: ExecutionRecord, bytes: readonly number[]): boolean {
    return bytes.length > 0 && bytes.every((byte) => !this.context.isInImage(byte) && !record.storeCount(byte));
  }

  /** From this position back to the start of the record. It may go on in an earlier record. `next` is the execution at that position. */
  async walk(decoded: DecodedRecord, position: Position, next?: DecodedExecution): Promise<void> {
    const { followed, steps } = this;
    this.exact ??= new ExactTrace(followed.copy());
    const later: (DataFlow | undefined)[] = [];
    const tops: (number | undefined)[] = [];
    if (next) [later[next.cpu], tops[next.cpu]] = [next.flow, topBefore(next)];
    let [near, idle] = [new Set<number>(), 0];
    await decoded.search(
      position,
      (execution) => {
        const { cpu, flow } = execution;
        const following = later[cpu];
        if (following && decoded.isInterrupted(flow, following)) {
          this.undoInterrupt(decoded, execution, following.bits / 8, tops[cpu]);
          tops[cpu] = undefined;
        }
        if (following && flow.mnemonic.startsWith('iret') && this.crossings.length < MOST_CROSSINGS)
          this.crossings.push({ iret: execution, resumed: following.address, followed: followed.copy() });
        later[cpu] = flow;
        tops[cpu] = topBefore(execution, tops[cpu]);
        if (execution.stores.some(({ physical }) => near.has(Math.floor(physical / NEAR)))) idle = 0;
        if (followed.registers.size > 0 || (flow.stored > 0 && followed.touches(execution.stores)))
          this.undoOne(decoded, execution);
        if (followed.isEmpty || steps.length >= MOST_STEPS) return false;
        if (followed.registers.size > 0 || ++idle < LEAST_IDLE) return true;
        // The CPU's own pushes are not in the record, but its handler's lie just below them.
        near = new Set(
          [...followed.memory.keys()].flatMap((byte) => [Math.floor(byte / NEAR), Math.floor(byte / NEAR) - 1]),
        );
        [idle, later.length, tops.length] = [0, 0, 0];
        return 'skip';
      },
      (physical, isStore) => isStore && near.has(Math.floor(physical / NEAR)),
    );
    this.isExhausted = !followed.isEmpty && steps.length < MOST_STEPS;
  }

  private undoOne(decoded: DecodedRecord, execution: DecodedExecution): void {
    const { flow, loads, stores } = execution;
    const placed = this.context.isLoader(flow.address)
      ? bytesOf(stores, flow.stored).filter((byte) => this.followed.memory.has(byte) && this.context.isInImage(byte))
      : [];
    for (const byte of placed) this.loaded.add(byte);
    this.followed.takeMemory(placed);
    this.exact?.undo(decoded, execution, placed);
    const effect = undo(execution, this.followed);
    if (!effect) return;
    const isFinalStore = bytesOf(stores, flow.stored).filter((byte) => this.unwritten.delete(byte)).length > 0;
    if (!this.steps.some(({ address }) => address === flow.address))
      this.steps.push({
        ...effect,
        address: flow.address,
        position: execution.position,
        isFinalStore,
        isOfAddress: this.isOfAddress,
        loadsStackPointer: loadsStackPointer(flow) && flow.mnemonic !== 'leave',
        mnemonic: flow.mnemonic,
        isFromRegister: flow.loaded === 0 && flow.operands[1]?.kind === 'register',
      });
    const read = bytesOf(loads, flow.loaded).filter((byte) => this.followed.memory.has(byte));
    if (!this.isNowhere(decoded.record, read)) return;
    this.followed.takeMemory(read);
    this.followAddress(execution);
  }

  /** The record lacks the CPU's own pushes. They lie between the handler's stack and that of the code that it interrupted. */
  private undoInterrupt(
    decoded: DecodedRecord,
    { cpu, position, loads, stores }: DecodedExecution,
    slot: number,
    top?: number,
  ): void {
    const { followed } = this;
    const hasStack = followed.has(cpu, { name: 'rsp' });
    if (top === undefined || !(hasStack || followed.touches([{ physical: top, size: MOST_FRAME_SLOTS * slot }])))
      return;
    const old = topAt(decoded, position + 1 + loads.length + stores.length, cpu) ?? 0;
    const isSameStack = old >= top + LEAST_FRAME_SLOTS * slot && old <= top + (MOST_FRAME_SLOTS + 1) * slot;
    const frame = bytesOf(
      [{ physical: top, size: isSameStack ? old - top : MOST_FRAME_SLOTS * slot }],
      Number.POSITIVE_INFINITY,
    );
    const isPushed = followed.takeMemory(frame) !== 0n;
    for (const byte of frame) this.unwritten.delete(byte);
    if (this.exact?.followed.takeMemory(frame)) this.exact.isFromFrame = true;
    if (isSameStack || !(hasStack || (isPushed && followed.isEmpty))) return;
    followed.takeRegister(cpu, { kind: 'register', name: 'rsp', shift: 0n, bits: 64 });
    followed.addMemory(this.context.ringStack);
    this.isOfAddress ||= !hasStack;
  }
}
