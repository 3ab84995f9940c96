// The user's command may end QEMU at any time, and then it is too late to look. So gdtlab looks now and then.

import type { Registers } from '../../x86/registers.ts';
import type { Guest } from '../engines/machine.ts';
import type { CpusRead } from '../recording/read-cpus.ts';
import type { Run } from '../recording/run.ts';
import type { FinalException } from './final-exception.ts';
import { examineCpus } from './search-tables.ts';

export interface Checkpoint {
  readonly collected: CpusRead;
  readonly ending?: FinalException;
  /** How much new code had run. */
  readonly fresh?: number;
}

const [LEAST_GAP_MS, MOST_GAP_MS] = [100, 1000];

export class Checkpoints {
  last?: Checkpoint;
  private taken = { ms: Number.NEGATIVE_INFINITY, progress: -1, events: -1 };
  private before = -1;
  private isGuarding = false;

  private readonly guest: Guest;

  constructor(private readonly run: Run) {
    this.guest = run.guest;
  }

  /** Takes one when the guest has calmed down after something new, and at intervals while it does not. */
  async consider(progress: number, stuck: () => Promise<FinalException | undefined>): Promise<void> {
    const [gap, isCalm] = [performance.now() - this.taken.ms, progress === this.before];
    this.before = progress;
    if (progress === this.taken.progress || gap < (isCalm ? LEAST_GAP_MS : MOST_GAP_MS)) return;
    await this.take(stuck);
    this.taken.progress = progress;
  }

  async take(stuck?: () => Promise<FinalException | undefined>): Promise<void> {
    if (!this.guest.mayQuit || !this.run.boot.hasStarted) return;
    const read = async (): Promise<Checkpoint> => ({ ending: await stuck?.(), ...(await this.read()) });
    this.last = (await this.guest.frozen?.(read)) ?? this.last;
  }

  /** A test harness ends QEMU as soon as it has seen some output. So where the tables have changed, output waits for a look. */
  guardOutput(): void {
    const { guest, recorder } = this.run;
    if (guest.mayQuit && !guest.hasExitDevice && recorder.tableEvents !== this.taken.events && !this.isGuarding) {
      this.isGuarding = true;
      guest.tracePlugin?.holdOutput(true);
    }
  }

  /** For a CPU that is held before it prints. */
  async beforeOutput(registers: Registers): Promise<void> {
    await this.run.boot.sample(this.guest, registers);
    await this.take();
    this.isGuarding = false;
    this.guest.tracePlugin?.holdOutput(false);
  }

  private async read(): Promise<Checkpoint> {
    const { guest, recorder } = this.run;
    this.taken = { ...this.taken, ms: performance.now(), events: recorder.tableEvents };
    return { fresh: guest.tracePlugin?.fresh, collected: await examineCpus(this.run) };
  }
}
