// The only way to run a guest again. A second run has no effect on anything that QEMU's arguments name.

import { briefly, Interrupted } from '../../errors/errors.ts';
import type { Result } from '../../report/result.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import type { GuestSettings } from '../engines/machine.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import type { RecordedRun } from '../examine/boot.ts';
import { runGuest } from '../examine/run-guest.ts';
import type { RunPlan, Stops } from '../recording/run-plan.ts';
import { harmlessArguments, sideEffectOf } from './argument-effects.ts';
import { Budget, NoRerun } from './budget.ts';
import { FileCopies } from './file-copies.ts';

/** How a second run differs from the first. */
export type Changes = Partial<
  Pick<
    RunPlan,
    'history' | 'ownClock' | 'logsAll' | 'failOn' | 'replay' | 'patcher' | 'coming' | 'checksAccesses' | 'medium'
  >
> & {
  readonly stops?: Partial<Stops>;
  readonly machine?: Partial<Pick<GuestSettings, 'engine' | 'qemuFile'>>;
};

const CHANGED_FILES =
  'the guest has written to a disk that is too large to copy, or its files have changed, so a second run would not be the same';

export class Rerun {
  /** Why QEMU's arguments allow no second run, which is known before the first. */
  readonly sideEffect?: string;
  private readonly given: readonly Argument[];
  private readonly files: FileCopies;
  private current?: { readonly budget: Budget; readonly unchecked: Unchecked[] };

  /** Before the first run starts. `interrupt` ends the second runs, and leaves the report as it stands. */
  constructor(
    readonly plan: RunPlan,
    private readonly interrupt = plan.machine.signal,
  ) {
    const { launcher, machine, kernel } = plan;
    this.given = launcher?.given ?? machine.qemuArguments;
    this.sideEffect = sideEffectOf(this.given);
    this.files = new FileCopies(this.given, [kernel.path, ...machine.initrd], launcher?.cwd ?? process.cwd());
  }

  get budget(): Budget {
    if (!this.current) throw new Error('a second run was asked for outside `withBudget`');
    return this.current.budget;
  }

  /** All the work for one report goes in here. What `attempt` had to leave undone is added to the result. */
  async withBudget(work: () => Promise<Result>): Promise<Result> {
    const { machine, onProgress } = this.plan;
    const budget = new Budget(machine.timeout, this.interrupt, (seconds, doing) => onProgress?.(seconds, '', doing));
    const unchecked: Unchecked[] = [];
    this.current = { budget, unchecked };
    try {
      const result = await work();
      // Ctrl-C asks for the report so far. A caller's own abort does not.
      if (!(machine.signal?.reason instanceof Interrupted)) machine.signal?.throwIfAborted();
      return { ...result, unchecked: [...result.unchecked, ...unchecked] };
    } finally {
      budget.close();
    }
  }

  /** Work that needs second runs. If it cannot be finished, it costs only that: the report lists `what` as not checked. */
  async attempt<Value>(what: string, work: () => Promise<Value>): Promise<Value | undefined> {
    this.budget.doing = `running again for ${what}`;
    try {
      return await work();
    } catch (error) {
      this.current?.unchecked.push({ what, why: this.whyOf(error) });
      return undefined;
    }
  }

  whyOf(error: unknown): string {
    const cause = this.budget.signal.reason ?? error;
    return cause instanceof NoRerun ? cause.message : `the second run failed: ${briefly(cause as Error)}`;
  }

  /** It throws a `NoRerun` where there can be no second run, or no time is left for it. */
  async run(changes: Changes): Promise<RecordedRun> {
    const { signal } = this.budget;
    signal.throwIfAborted();
    return runGuest(await this.planOf(changes, signal));
  }

  /** For a second run that the caller keeps alive, as `debug` does. */
  async planOf({ stops, machine: own, ...changes }: Changes, signal?: AbortSignal): Promise<RunPlan> {
    const { plan, files } = this;
    // Bochs takes none of QEMU's arguments, and works on copies of its disks.
    const isOnBochs = (own?.engine ?? plan.machine.engine) === 'bochs';
    const obstacle = (isOnBochs ? undefined : this.sideEffect) ?? (await plan.launcher?.release());
    if (obstacle || !files.areAsBefore) throw new NoRerun(obstacle ?? CHANGED_FILES);
    const args = isOnBochs ? [] : harmlessArguments(this.given, files.asBefore);
    return {
      ...plan,
      ...changes,
      kernel: { ...plan.kernel, path: plan.kernel.path && files.asBefore(plan.kernel.path) },
      machine: { ...plan.machine, ...own, qemuArguments: args, signal },
      stops: { ...plan.stops, keepRunning: false, input: undefined, timeout: plan.machine.timeout, ...stops },
      launcher: undefined,
      starter: isOnBochs ? undefined : plan.launcher?.again(args),
      onProgress: undefined,
      isLive: false,
    };
  }

  /** The path of a file as it was before the first run. */
  asBefore(file: string): string {
    return this.files.asBefore(file);
  }

  close(): void {
    this.files.remove();
  }
}
