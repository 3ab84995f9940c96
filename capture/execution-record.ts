// The last instructions of a replay, with the physical address of each load and store. plugin/execution-record.c writes it.

import type { Position } from './position.ts';

export interface RecordedInstruction {
  readonly address: bigint;
  readonly bytes: Uint8Array;
  readonly startsBlock: boolean;
}

export interface MemoryAccess {
  readonly physical: number;
  readonly size: number;
}

/** One run of one instruction. */
export interface Execution {
  readonly position: Position;
  readonly cpu: number;
  /** For `ExecutionRecord.instruction`. */
  readonly number: number;
  readonly loads: readonly MemoryAccess[];
  readonly stores: readonly MemoryAccess[];
}

/** What stands for the address of an access to a device. */
export const DEVICE_MEMORY = 0xffff_ffff_ff00;
const [RUN, STORE] = [0, 2];
const NONE: readonly MemoryAccess[] = [];

/** After 'skip' a search goes on at the next execution that has an access which is `Wanted`. After false it ends. */
export type Visitor<Visited = Execution> = (execution: Visited) => boolean | 'skip';
export type Wanted = (physical: number, isStore: boolean) => boolean;

/** How many entries a long search reads between two pauses. */
const STRETCH = 1 << 15;

export class ExecutionRecord {
  /** The position just behind its last entry. */
  readonly end: Position;

  /** `words` has two for each entry, oldest first. `start` is the position of the first. */
  constructor(
    private readonly words: Uint32Array,
    readonly instruction: (number: number) => RecordedInstruction | undefined,
    /** How often the quadword that holds this byte has been stored to in the whole run. Nothing where that is not counted. */
    readonly storeCount: (physical: number) => number | undefined,
    readonly start: Position = 0,
    private readonly pause?: () => Promise<void>,
  ) {
    this.end = start + words.length / 2;
  }

  /** Whether its first entry is the kernel's first. */
  get isWhole(): boolean {
    return this.start === 0;
  }

  /** The executions that began before this position, latest first. It may take long, so it pauses on the way. */
  async search(from: Position, visit: Visitor, wanted?: Wanted): Promise<void> {
    for (const _ of this.stretches(from, visit, wanted)) await this.pause?.();
  }

  /** The same, for a visitor that ends the search soon. */
  nearby(from: Position, visit: Visitor): void {
    Array.from(this.stretches(from, visit));
  }

  private *stretches(from: Position, visit: Visitor, wanted: Wanted = () => true): Generator<void> {
    const pending: { loads: MemoryAccess[]; stores: MemoryAccess[] }[] = [];
    for (let [position, pausedAt] = [from - 1, from]; position >= this.start; position--) {
      if (pausedAt - position > STRETCH) {
        pausedAt = position;
        yield;
      }
      const low = this.lowAt(position);
      const cpu = (low >>> 8) & 0xff;
      const subject = this.subjectAt(position);
      const accesses = pending[cpu];
      if ((low & 3) !== RUN) {
        const own = accesses ?? { loads: [], stores: [] };
        pending[cpu] = own;
        ((low & 3) === STORE ? own.stores : own.loads).push({ physical: subject, size: 1 << ((low >>> 2) & 7) });
        continue;
      }
      if (accesses) pending[cpu] = undefined as never;
      const next = visit({
        position,
        cpu,
        number: subject,
        loads: accesses?.loads.reverse() ?? NONE,
        stores: accesses?.stores.reverse() ?? NONE,
      });
      if (!next) return;
      if (next === 'skip' && pending.every((each) => !each)) position = this.endOfWanted(position, wanted);
    }
  }

  private lowAt(position: Position): number {
    return this.words[2 * (position - this.start)] as number;
  }

  private subjectAt(position: Position): number {
    return (this.words[2 * (position - this.start) + 1] as number) * 0x1_0000 + (this.lowAt(position) >>> 16);
  }

  /** The position just behind the last execution before `from` that has a wanted access. */
  private endOfWanted(from: Position, wanted: Wanted): Position {
    let end = from;
    for (let position = from - 1; position >= this.start; position--) {
      const type = this.lowAt(position) & 3;
      if (type === RUN) end = position;
      else if (wanted(this.subjectAt(position), type === STORE)) return end;
    }
    return this.start;
  }
}
