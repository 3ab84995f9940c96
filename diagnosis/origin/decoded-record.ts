// A replay's record, with its instructions decoded.

import type { Execution, ExecutionRecord, Visitor, Wanted } from '../../capture/execution-record.ts';
import type { Position } from '../../capture/position.ts';
import type { CodeWidth, DataFlow } from '../../x86/data-flow.ts';
import { dataFlowOf } from '../../x86/data-flow.ts';
import { isSameAddress, range } from '../../x86/numbers.ts';

export interface DecodedExecution extends Execution {
  readonly flow: DataFlow;
}

export interface CountedStep {
  readonly address: bigint;
  /** Its place in the record. */
  readonly position?: number;
  earlierRuns?: number;
}

const WIDTHS = [32, 64, 16] as const;

export class DecodedRecord {
  private readonly flows = new Map<number, DataFlow | undefined>();

  /** `handlers` has the low 32 bits of the address at which each handler of the IDT starts. */
  constructor(
    readonly record: ExecutionRecord,
    private width: CodeWidth,
    private readonly handlers: ReadonlySet<bigint>,
  ) {}

  flowOf(number: number): DataFlow | undefined {
    if (!this.flows.has(number)) this.decodeBlock(number);
    return this.flows.get(number);
  }

  search(from: Position, visit: Visitor<DecodedExecution>, wanted?: Wanted): Promise<void> {
    return this.record.search(from, this.decoding(visit), wanted);
  }

  nearby(from: Position, visit: Visitor<DecodedExecution>): void {
    this.record.nearby(from, this.decoding(visit));
  }

  /** The last run of the instruction at this address, before this position. */
  async lastAt(address: bigint, cpu: number, before = this.record.end): Promise<DecodedExecution | undefined> {
    const isThere = new Map<number, boolean>();
    let found: DecodedExecution | undefined;
    await this.record.search(before, (execution) => {
      const { number } = execution;
      if (!isThere.has(number))
        isThere.set(number, isSameAddress(this.record.instruction(number)?.address ?? -1n, address));
      const flow = execution.cpu === cpu && isThere.get(number) ? this.flowOf(number) : undefined;
      found = flow && { ...execution, flow };
      return !found;
    });
    return found;
  }

  /** How often each of these instructions had run before its position. Only for a record that is whole. */
  async countRuns(steps: readonly CountedStep[]): Promise<void> {
    const counted = steps.filter(({ position }) => position !== undefined && this.record.isWhole);
    const own = new Map<number, CountedStep[]>();
    for (const step of counted) step.earlierRuns = 0;
    await this.record.search(Math.max(0, ...counted.map(({ position = 0 }) => position)), ({ number, position }) => {
      if (!own.has(number))
        own.set(
          number,
          counted.filter(({ address }) => address === this.record.instruction(number)?.address),
        );
      for (const step of own.get(number) ?? [])
        if (position < (step.position ?? 0)) step.earlierRuns = (step.earlierRuns ?? 0) + 1;
      return true;
    });
  }

  /** Whether an interrupt or an exception came between two instructions of one CPU. */
  isInterrupted(earlier: DataFlow, later: DataFlow): boolean {
    if (earlier.mnemonic === 'int') return true;
    if (!this.handlers.has(BigInt.asUintN(32, later.address))) return false;
    const distance = later.address - earlier.next;
    return !(earlier.fallsThrough && distance === 0n) && earlier.jump !== distance;
  }

  private decoding(visit: Visitor<DecodedExecution>): Visitor {
    return (execution) => {
      const flow = this.flowOf(execution.number);
      return !flow || visit(Object.assign(execution, { flow }));
    };
  }

  /** The record does not say how wide code is. Of the widths that fit a whole block, the one that last did is taken. */
  private decodeBlock(number: number): void {
    const { instruction } = this.record;
    let [first, last] = [number, number];
    while (first > 0 && !instruction(first)?.startsBlock) first--;
    while (instruction(last + 1)?.startsBlock === false) last++;
    const decode = (width: CodeWidth): (DataFlow | undefined)[] =>
      range(last - first + 1).map((at) => {
        const each = instruction(first + at);
        return each && dataFlowOf(each.bytes, each.address, width);
      });
    let flows = decode(this.width);
    for (const width of flows.every(Boolean) ? [] : WIDTHS) {
      const other = decode(width);
      if (!other.every(Boolean)) continue;
      [flows, this.width] = [other, width];
      break;
    }
    for (const [at, flow] of flows.entries()) this.flows.set(first + at, flow);
  }
}
