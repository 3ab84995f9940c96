// The boots of a guest that a test drives. It runs during a wait, and is held in between.

import type { Printed, Stop } from '../../capture/capture.ts';
import { withoutLimits } from '../../diagnosis/bochs-cross-check.ts';
import { InputError } from '../../errors/errors.ts';
import type { Result } from '../../report/result.ts';
import { resultText } from '../../report/terminal.ts';
import type { RunJudge } from '../check/judge-run.ts';
import { Boot } from '../examine/boot.ts';
import type { ExaminedStop } from '../examine/conclude.ts';
import { MOST_LIKE_BOOTS } from '../examine/run-guest.ts';
import type { RunPlan, Stops } from '../recording/run-plan.ts';
import type { Emulator } from '../recording/start-emulator.ts';
import type { Start } from '../recording/wait-for-stop.ts';

/** What a wait rejects with. Its message is the report. */
export interface WaitError extends Error {
  readonly result: Result;
}

/** What a test waits for. */
export interface Goal extends Pick<Stops, 'until' | 'after'> {
  readonly name: string;
  readonly timeout?: number;
  /** Asked between the steps of the wait, and at its end. */
  isMet?(): Promise<boolean> | boolean;
  /** A quick test, asked at each piece of output. */
  isPrinted?(): boolean;
  /** How many more bytes that takes at least. */
  bytesToGo?(): number;
  /** A line that fails the wait. */
  failure?(): Printed | undefined;
  readonly isExit?: boolean;
}

/** A hold takes long. So after this many, a wait lets the guest print freely. */
const MOST_HOLDS = 16_000;
/** After a test's last wait. A handler that is at work then gets further rounds. */
const [RUN_ON_SECONDS, MOST_ROUNDS] = [0.25, 8];

export class LiveRun {
  /** The last stop. */
  reached: ExaminedStop = { stop: { kind: 'after', text: 'before it ran', started: false } };
  boot: Boot;
  /** For how long the guest has run in all. */
  ranMs = 0;
  isInterrupted = false;
  /** Whether the last wait was for a text, and the test has not heard of a crash. After `runTo`, what follows is not its affair. */
  mayRunOn = false;
  /** What a wait that was interrupted did not come to. */
  private unmet?: string;
  /** The result of a boot that has crashed, or that failed before its reset. */
  private failed?: Promise<Result>;

  constructor(
    private readonly plan: RunPlan,
    private readonly emulator: Emulator,
    private readonly judged: RunJudge,
  ) {
    this.boot = new Boot(plan, emulator);
  }

  async wait(goal: Goal): Promise<void> {
    const { consoles } = this.emulator;
    const isOver = async (): Promise<boolean> =>
      this.isInterrupted || (await goal.isMet?.()) || this.failureOf(goal) !== undefined;
    if (!(await isOver()) && !this.hasEnded) {
      const { tracePlugin } = this.emulator.guest;
      let holds = 0;
      consoles.isMet = () => goal.isPrinted?.() === true;
      consoles.bytesToGo = () => (holds++ < MOST_HOLDS ? (goal.bytesToGo?.() ?? 0) : 0);
      tracePlugin?.holdAfterOutput(consoles.bytesToGo());
      this.mayRunOn = goal.isMet !== undefined;
      await this.run({
        until: goal.until,
        after: goal.after,
        timeout: goal.timeout ?? this.plan.stops.timeout,
        isDefaultTimeout: goal.timeout === undefined && this.plan.stops.isDefaultTimeout,
        awaited: { name: goal.name, isMet: isOver },
      }).finally(() => {
        consoles.bytesToGo = undefined;
        tracePlugin?.holdAfterOutput(0);
      });
      // What is still in the pipe may be the very text.
      if (this.reached.stop.kind !== 'after') await this.emulator.guest.settle();
      if (goal.until && this.reached.stop.kind === 'breakpoint') return;
    }
    const { stop, crash } = this.reached;
    const isMet =
      (await goal.isMet?.()) ||
      (goal.isExit ? stop.status !== undefined && !crash : goal.after !== undefined && stop.kind === 'after');
    const failure = this.failureOf(goal);
    if (isMet && !failure) return;
    if (this.isInterrupted) {
      this.unmet = goal.name;
      if (!crash) this.reached = { stop: { ...stop, kind: 'timeout', text: 'when the test ended' } };
      throw new InputError(`the test ended while it waited for ${goal.name}`);
    }
    this.mayRunOn = false;
    throw this.errorOf(await this.audit(failure ? undefined : goal.name, failure));
  }

  /** `missed` is what a wait did not come to. */
  async audit(missed = this.unmet, failure?: Printed): Promise<Result> {
    const { stop, crash } = this.reached;
    if (crash) this.mayRunOn = false;
    if (crash) this.failed ??= this.read({ ...this.reached, stop: { ...stop, missed: undefined } }, false);
    // That a wait has failed says nothing about a later audit.
    const shown: Stop =
      missed || stop.kind !== 'timeout'
        ? { ...stop, missed }
        : { ...stop, kind: 'after', missed, guest: undefined, owesExit: undefined };
    return this.failed ?? this.read({ stop: shown }, true, failure);
  }

  /** Lets the kernel go on for a moment after a test's last wait. Gives the report, if it crashes then. */
  async lateCrash(): Promise<WaitError | undefined> {
    if (!this.mayRunOn) return undefined;
    this.emulator.consoles.isMet = undefined;
    for (let round = 0; !this.hasEnded && round < MOST_ROUNDS; round++) {
      await this.run({ after: RUN_ON_SECONDS, timeout: this.plan.stops.timeout });
      await this.emulator.guest.settle();
      if (this.reached.stop.kind !== 'after' || !this.boot.isHandlerPending) break;
    }
    const { crash, stop } = this.reached;
    const result = crash || stop.guest === 'dead' ? await this.audit() : undefined;
    return result?.capture.fault && !result.ok ? this.errorOf(result) : undefined;
  }

  private get hasEnded(): boolean {
    const { stop, crash } = this.reached;
    return crash !== undefined || stop.status !== undefined || stop.kind === 'reset';
  }

  private failureOf(goal: Goal): Printed | undefined {
    const port = this.emulator.consoles.all.find(({ failure }) => failure !== undefined);
    return goal.failure?.() ?? (port && { on: port.name, text: port.failure ?? '' });
  }

  /** Follows the guest through the resets that it asks for. */
  private async run(stops: Stops): Promise<void> {
    const { guest } = this.emulator;
    const start = { realMs: performance.now(), fairMs: guest.clock.now() };
    for (let [resets, firmwareResets] = [0, 0]; ; resets++) {
      this.reached = await this.boot.wait(stops, start);
      const { stop, crash } = this.reached;
      // After a reset SeaBIOS restores itself, and asks for another in every way that it knows.
      const isFirmwares =
        !stop.started && (stop.kind === 'reset' || (resets > 0 && crash?.fault.end === 'triple-fault'));
      firmwareResets = isFirmwares ? firmwareResets + 1 : 0;
      if (!(isFirmwares || stop.kind === 'reset') || firmwareResets > MOST_LIKE_BOOTS) break;
      if (!isFirmwares) await this.keepIfFailed();
      await guest.reboot?.();
      this.boot = new Boot(this.plan, this.emulator);
    }
    this.ranMs += performance.now() - start.realMs;
  }

  private async keepIfFailed(): Promise<void> {
    const reached = { stop: { ...this.reached.stop, kind: 'idle', missed: undefined } } as const;
    const recorded = await this.boot.read(reached, this.start);
    if (this.plan.fails?.(recorded.capture)) this.failed ??= this.judged(recorded.capture, recorded);
    await this.failed;
  }

  private get start(): Start {
    return { realMs: performance.now() - this.ranMs, fairMs: 0 };
  }

  private async read(reached: ExaminedStop, goesOn: boolean, failure?: Printed): Promise<Result> {
    const recorded = await this.boot.read(reached, this.start, goesOn);
    const capture = { ...recorded.capture, failure: failure ?? recorded.capture.failure };
    return this.judged(
      this.plan.machine.accel === 'kvm' ? capture : withoutLimits(capture, 'QEMU does not enforce them'),
      recorded,
    );
  }

  private errorOf(result: Result): WaitError {
    return Object.assign(new Error(resultText(result, { brief: true })), { name: 'WaitError', result });
  }
}
