// Whether a guest waits or works, by what the plugin counts and by probes of its loops.

import type { Activity } from '../../../capture/history/idle-detection.ts';
import type { Registers } from '../../../x86/registers.ts';
import type { Guest } from '../../engines/machine.ts';
import type { CpuCounts, InstructionEvent, TracePlugin } from '../../engines/trace-events.ts';
import type { ActivityTest } from './activity-test.ts';
import { LoopProbe } from './loop-probe.ts';

/** A CPU sleeps if it runs no more blocks than this for each HLT. Earlier samples count for less and less. */
const [SLEEP_BLOCKS, DECAY] = [20_000, 0.8];
/** A task that works may share the CPU with one that waits. So each probe that finds work asks for more that do not. */
const [LEAST_CLOSED, CLOSED_FOR_AN_OPEN, MOST_CLOSED] = [6, 24, 60];
/** A probe slows the guest. These are the first and the longest rest after one that found work. */
const [FIRST_REST_MS, LONGEST_REST_MS] = [250, 4000];
/** A probe that has no result by then has found no loop. */
const PROBE_MS = 2000;

export class ProbedActivity implements ActivityTest {
  private last: readonly CpuCounts[] = [];
  private recent: { blocks: number; halts: number }[] = [];
  private probe?: { readonly loop: LoopProbe; readonly ms: number };
  private closed = 0;
  private opens = 0;
  private turn = 0;
  private restsUntil = 0;
  private isWorking = false;

  constructor(
    private readonly guest: Guest,
    private readonly plugin: TracePlugin,
  ) {}

  visit(event: InstructionEvent): Promise<void> | undefined {
    return this.probe?.loop.visit(event);
  }

  restart(): void {
    this.cancel();
    [this.recent, this.closed, this.opens, this.restsUntil, this.isWorking] = [[], 0, 0, 0, false];
  }

  async next(cpus: readonly Registers[], ms: number, mayProbe: boolean): Promise<Activity> {
    // A CPU that is not halted, and yet has run nothing, is held up by the host. That says nothing of the kernel.
    const isStalled = cpus.some(
      ({ halted }, cpu) => !halted && this.plugin.counts(cpu).blocks === this.last[cpu]?.blocks,
    );
    const busy = this.busyCpus(cpus);
    if (isStalled && busy.length === 0) return 'undecided';
    if (this.probe && !this.probe.loop.kind && ms - this.probe.ms > PROBE_MS) this.probe.loop.end('open');
    const kind = this.probe?.loop.kind;
    if (kind || !busy.includes(this.probe?.loop.cpu ?? -1)) this.cancel();
    if (busy.length === 0) return 'waiting';
    // A test kernel that reads a clock in a loop is more likely to be timing something.
    if (kind) this.count(kind === 'closed' || (kind === 'polls' && !this.guest.hasExitDevice), ms);
    if (this.closed >= Math.min(MOST_CLOSED, LEAST_CLOSED + CLOSED_FOR_AN_OPEN * this.opens) + 2 * (busy.length - 1))
      return 'waiting';
    if (mayProbe && !this.probe && ms >= this.restsUntil)
      this.probe = { loop: new LoopProbe(this.guest, this.plugin, busy[this.turn++ % busy.length] ?? 0), ms };
    return this.isWorking ? 'working' : 'undecided';
  }

  private count(waits: boolean, ms: number): void {
    this.isWorking = !waits;
    this.closed = waits ? this.closed + 1 : 0;
    if (!waits) this.restsUntil = ms + Math.min(LONGEST_REST_MS, FIRST_REST_MS * 2 ** this.opens++);
  }

  private cancel(): void {
    if (this.probe) this.plugin.probeLoop(undefined);
    this.probe = undefined;
  }

  private busyCpus(cpus: readonly Registers[]): number[] {
    const counts = cpus.map((_, cpu) => this.plugin.counts(cpu));
    this.recent = counts.map(({ blocks, halts }, cpu) => {
      const [last, recent] = [this.last[cpu], this.recent[cpu]];
      return {
        blocks: DECAY * (recent?.blocks ?? 0) + blocks - (last?.blocks ?? 0),
        halts: DECAY * (recent?.halts ?? 0) + halts - (last?.halts ?? 0) + Number(cpus[cpu]?.halted),
      };
    });
    this.last = counts;
    return this.recent.flatMap(({ blocks, halts }, cpu) => (blocks < SLEEP_BLOCKS * halts ? [] : cpu));
  }
}
