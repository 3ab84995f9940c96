// Which exception, if any, a run has ended in. The guest must be paused.

import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { culpritOf, fatalOf } from '../../diagnosis/fatal-exception.ts';
import { linearIp } from '../../x86/registers.ts';
import type { Guest } from '../engines/machine.ts';
import type { BootProgress } from './boot-progress.ts';
import type { Recorder } from './recorder.ts';
import { firstOf, firstOnStack, handledFault } from './stacked-exception.ts';

export interface FinalException {
  readonly fault: Fault;
  /** The CPU and its tables at the exception, where they were read then. */
  readonly state?: CpuCapture;
}

/** So many like exceptions in a row, at the end of a run, are no accident. */
const STREAK = 16;

export class FinalExceptionFinder {
  constructor(
    private readonly guest: Guest,
    private readonly boot: BootProgress,
    private readonly recorder?: Recorder,
  ) {}

  private get followed(): Recorder['exceptions'] | undefined {
    return this.guest.showsReturns ? this.recorder?.exceptions : undefined;
  }

  /** Whether some handler has yet to come back, so that a verdict would be early. */
  get isPending(): boolean {
    return fatalOf(this.followed?.open ?? []) !== undefined;
  }

  /** The exception that a crash goes back to. */
  async behind(crash: Fault): Promise<FinalException> {
    await this.guest.settle();
    const { followed } = this;
    if (followed) return culpritOf(crash, followed.open);
    return { fault: crash.end === 'triple-fault' ? await firstOf(this.guest, crash) : crash };
  }

  /** The exception that the kernel has not come back from. Unless it is `atRest`, it may yet. */
  async stuck(atRest: boolean): Promise<FinalException | undefined> {
    const { guest, followed } = this;
    await guest.settle();
    if (!followed) {
      const fault = await handledFault(guest, atRest);
      return fault && !this.boot.allows(linearIp(fault.registers)) ? { fault } : undefined;
    }
    const { open, streak } = followed;
    const fatal = fatalOf(open);
    if (fatal) return fatal;
    if (atRest && streak && streak.count >= STREAK && !(await guest.registers()).every(({ halted }) => halted))
      return this.boot.allows(linearIp(streak.fault.registers))
        ? undefined
        : { fault: { ...streak.fault, end: 'loop' } };
    // A kernel that has put an end to a process is in no handler, and then the frame is gone.
    const last = open.at(-1);
    const now = last && (await guest.registers())[last.fault.cpu];
    return now && (atRest || now.halted) && (await firstOnStack(guest, now, [last.fault])) ? last : undefined;
  }
}
