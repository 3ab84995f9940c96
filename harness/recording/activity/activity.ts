// What a running guest is doing: it is dead, it waits, or it works.

import type { Activity, IdleState } from '../../../capture/history/idle-detection.ts';
import { IdleDetector, STILL_MS } from '../../../capture/history/idle-detection.ts';
import type { Waits } from '../../../capture/history/waits.ts';
import { spinsForEver } from '../../../x86/endless-loop.ts';
import { LinearMemory, PhysicalMemory } from '../../../x86/paging.ts';
import { FLAGS } from '../../../x86/register-bits.ts';
import type { Registers } from '../../../x86/registers.ts';
import type { Guest } from '../../engines/machine.ts';
import type { InstructionEvent } from '../../engines/trace-events.ts';
import type { ActivityTest } from './activity-test.ts';
import { ProbedActivity } from './probed-activity.ts';
import { SampledActivity } from './sampled-activity.ts';

export interface Observation {
  readonly activity: Activity;
  /** Present once a guest that waits has waited for long enough. */
  readonly idle?: IdleState;
  readonly progress: number;
}

/** A loop is not probed while the guest keeps doing new things. */
const PROBE_AFTER_MS = 100;

export class GuestActivity {
  readonly detector: IdleDetector;
  /** At the last look. */
  activity: Activity = 'undecided';
  private readonly test: ActivityTest;
  private progress = { count: -1, ms: 0 };
  private deadSince?: number;
  private newCode = { count: -1, firstMs: 0, lastMs: 0 };

  /** `progressOf` counts what the recorder and the consoles have seen. */
  constructor(
    private readonly guest: Guest,
    private readonly progressOf: () => number,
    waits: Waits,
  ) {
    this.test = guest.tracePlugin ? new ProbedActivity(guest, guest.tracePlugin) : new SampledActivity(guest);
    this.detector = new IdleDetector(waits);
  }

  /** Whether it has done nothing but wait of late. */
  get isWaiting(): boolean {
    return this.activity === 'waiting' && this.detector.quietMs >= STILL_MS;
  }

  /** Whether it has run new code in the second half of its time. Without the plugin, any progress counts. */
  get isAdvancing(): boolean {
    const { firstMs, lastMs } = this.newCode;
    return lastMs - firstMs >= (this.guest.clock.now() - firstMs) / 2;
  }

  visit(event: InstructionEvent): Promise<void> | undefined {
    return this.test.visit?.(event);
  }

  stop(): void {
    this.test.restart();
  }

  /** `pause` is the longest that the guest may pause for, on its own clock. */
  async observe(cpus: readonly Registers[], mayProbe: boolean, pause?: number): Promise<Observation> {
    const { guest } = this;
    const ms = guest.clock.now();
    const progress = (guest.tracePlugin?.fresh ?? 0) + this.progressOf() + ((await guest.diskTransfers?.()) ?? 0);
    const count = guest.tracePlugin?.fresh ?? progress;
    if (count !== this.newCode.count)
      this.newCode = { count, firstMs: this.newCode.count < 0 ? ms : this.newCode.firstMs, lastMs: ms };
    if (progress !== this.progress.count) {
      [this.progress, this.deadSince] = [{ count: progress, ms }, undefined];
      this.test.restart();
    }
    this.deadSince = (await this.areDead(cpus)) ? (this.deadSince ?? ms) : undefined;
    if (this.deadSince === undefined)
      this.activity = await this.test.next(cpus, ms, mayProbe && ms - this.progress.ms >= PROBE_AFTER_MS);
    // Firmware and kernels halt one CPU with interrupts off while they wake another.
    else
      this.activity = (cpus.length === 1 && cpus[0]?.halted) || ms - this.deadSince >= STILL_MS ? 'dead' : 'undecided';
    const { activity } = this;
    const isHalted = cpus.every(({ halted }) => halted);
    const idle = this.detector.next({ ms, activity, progress, isHalted, guestSeconds: await guest.seconds() }, pause);
    return { activity, idle, progress };
  }

  async areDead(cpus: readonly Registers[]): Promise<boolean> {
    const memory = new PhysicalMemory(this.guest);
    for (const cpu of cpus) {
      if (cpu.flags & FLAGS.IF) return false;
      if (!cpu.halted && !(await spinsForEver(cpu, new LinearMemory(memory, cpu)))) return false;
    }
    return true;
  }
}
