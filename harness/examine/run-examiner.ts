// Looks at a run while it goes on, for the wait that has to know when to end.

import { PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
import type { Listener } from '../engines/trace-events.ts';
import type { Observation } from '../recording/activity/activity.ts';
import type { Run } from '../recording/run.ts';
import type { Examiner } from '../recording/wait-for-stop.ts';
import { Checkpoints } from './checkpoints.ts';
import { type FinalException, FinalExceptionFinder, isMeant } from './final-exception.ts';
import { refusedWriteOf, standsAtWrite } from './refused-write.ts';

export class RunExaminer implements Examiner {
  readonly endings: FinalExceptionFinder;
  readonly checkpoints: Checkpoints;
  /** The exception whose handler has given up, or the write that QEMU refuses. */
  givenUp?: FinalException;
  /** The progress at which the guest was last searched for one. */
  private examined?: number;
  /** The progress at which it was last paused for a write that may be refused. */
  private confirmedAt?: number;

  constructor(private readonly run: Run) {
    this.endings = new FinalExceptionFinder(run);
    this.checkpoints = new Checkpoints(run);
  }

  get isHandlerPending(): boolean {
    return this.endings.isPending;
  }

  get hasCheckpoint(): boolean {
    return this.checkpoints.last !== undefined;
  }

  /** Before each wait. */
  restart(): void {
    this.examined = undefined;
  }

  readonly listen: Listener = (event) => {
    if (event.kind === 'step' && event.cause === 'output')
      return this.checkpoints.beforeOutput(event.registers as Registers);
    return this.run.listen(event)?.then(() => this.checkpoints.guardOutput());
  };

  afterSample({ activity, idle, progress }: Observation): Promise<void> {
    const isDead = activity === 'dead';
    return this.checkpoints.consider(progress, () => this.endings.stuck(isDead || idle !== undefined, !isDead));
  }

  beforePause(): Promise<void> {
    return this.checkpoints.take();
  }

  async mayBeAtRefusedWrite(cpus: readonly Registers[], { activity, progress }: Observation): Promise<boolean> {
    if (activity !== 'waiting' || progress === this.confirmedAt) return false;
    const memory = new PhysicalMemory(this.run.guest);
    for (const registers of cpus) {
      if (!(await standsAtWrite(registers, memory))) continue;
      this.confirmedAt = progress;
      return true;
    }
    return false;
  }

  async isAtRefusedWrite(): Promise<boolean> {
    this.givenUp = await refusedWriteOf(this.run);
    return this.givenUp !== undefined;
  }

  async hasHandlerGivenUp({ activity, progress }: Observation): Promise<boolean> {
    const { guest } = this.run;
    await guest.settle();
    if (!this.endings.mayBeStuck || progress === this.examined) return false;
    this.examined = progress;
    const stuck = (): Promise<FinalException | undefined> => this.endings.stuck(true, activity !== 'dead');
    const ending = await (guest.frozen?.(stuck) ?? stuck());
    this.givenUp = ending && !isMeant(ending) ? ending : undefined;
    return this.givenUp !== undefined;
  }
}
