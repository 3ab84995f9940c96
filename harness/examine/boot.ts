// One boot of a kernel: it runs to a stop, and is read there. `check` does that once, and `launch` again and again.

import type { Capture } from '../../capture/capture.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import type { HistoryEvent } from '../../capture/history/events.ts';
import { eventsOf } from '../../capture/history/events.ts';
import type { IdleState } from '../../capture/history/idle-detection.ts';
import { mayDifferOnBochs } from '../../diagnosis/bochs-cross-check.ts';
import { linearIp } from '../../x86/registers.ts';
import { Run } from '../recording/run.ts';
import type { RunPlan, Stops } from '../recording/run-plan.ts';
import type { Emulator } from '../recording/start-emulator.ts';
import type { Start } from '../recording/wait-for-stop.ts';
import { StopWaiter } from '../recording/wait-for-stop.ts';
import { type Conclusion, conclude, type ExaminedStop, explained, stopAtFault } from './conclude.ts';
import { cpuPlaces } from './cpu-places.ts';
import { deadlockOf } from './deadlock.ts';
import type { FinalException } from './final-exception.ts';
import { findSymbols } from './find-symbols.ts';
import { RunExaminer } from './run-examiner.ts';

const LOG_GAP = {
  what: 'the details of the last exception',
  why: "it came in a flood of interrupts, during which QEMU's log was off",
};

const LOST_LOG = { what: 'the rest of the run', why: "gdtlab no longer had QEMU's log" };

export class Boot {
  private readonly run: Run;
  private readonly examiner: RunExaminer;
  private readonly waiter: StopWaiter;

  /** For a guest that stands at its reset. */
  constructor(
    private readonly plan: RunPlan,
    private readonly emulator: Emulator,
  ) {
    this.run = new Run(plan, emulator);
    this.examiner = new RunExaminer(this.run);
    this.waiter = new StopWaiter(this.run, plan, this.examiner);
    emulator.progress = this.run.boot;
    emulator.listener = this.examiner.listen;
  }

  /** Whether an exception's handler has yet to come back. */
  get isHandlerPending(): boolean {
    return this.examiner.isHandlerPending;
  }

  /** Leaves the guest paused. */
  async wait(stops: Stops, start: Start): Promise<ExaminedStop> {
    const { examiner } = this;
    examiner.restart();
    const { stop, crash: last, rest } = await this.waiter.wait(stops, start);
    if (stop.kind !== 'fault') return { stop, rest };
    const crash = last ? await examiner.endings.behind(last) : (examiner.givenUp as FinalException);
    return { stop: stopAtFault(crash, stop, this.run.boot), crash };
  }

  /** With `goesOn` the guest stays as it is, and can be waited for again. */
  async read(reached: ExaminedStop, start: Start, goesOn = false): Promise<RecordedRun> {
    const { plan, run, waiter } = this;
    const { guest, boot, recorder, printed, activity } = run;
    const { lack } = this.emulator;
    await guest.settle();
    const serial = boot.serial.text;
    await recorder.stop(goesOn);
    if (plan.successCode !== undefined && reached.stop.status === plan.successCode) recorder.exceptions.allowOpen();
    const crash = reached.crash ?? (plan.coming && { fault: plan.coming });
    const { stop, ending, collected, unchecked } = await conclude(
      run,
      this.examiner,
      { ...reached, crash },
      { hasEnded: waiter.hasEnded, goesOn },
    );
    const doing = stop.guest ?? (activity.activity === 'dead' ? 'dead' : undefined);
    const hasStopped = doing === 'dead' || doing === 'waiting';
    if (!plan.stops.leader && (plan.failOn || hasStopped || !stop.started)) await printed.readScreen();
    const panic = hasStopped ? printed.panic(doing) : undefined;
    const hasEndedWell = !ending && !panic && !printed.failure && doing !== 'waiting' && stop.kind !== 'timeout';
    await this.lookForSymbols({ stop, ending, collected }, hasEndedWell);
    if (ending && collected.memory) await boot.locate(ending.fault.registers, collected.memory);
    const recorded = plan.history ? recorder.finish(goesOn && !ending) : undefined;
    const fault = ending && (await explained(ending.fault, run, collected, recorded?.history));

    const places =
      fault && !fault.meant ? undefined : await cpuPlaces(collected.cpus, boot.symbolMap, collected.memory);
    const controllers = collected.memory && (await guest.controllers?.());
    // A kernel that has told of its panic has stopped on purpose.
    const mayBeStuck =
      doing === 'waiting' && stop.started && !fault && !panic && collected.memory && !plan.stops.leader;
    const stuck = mayBeStuck ? await deadlockOf(guest, boot.symbolMap) : {};
    const hasLogGap = recorder.hasLogGap(ending?.fault);
    const capture: Capture = {
      cpus: collected.cpus,
      stop: { ...stop, ...(boot.hasEntered && !stop.started && { entered: true }) },
      fault,
      history: recorded && withFault(recorded.history, fault),
      isComplete: lack === undefined,
      controllers,
      deadlock: stuck.deadlock,
      places,
      isAdvancing: activity.isAdvancing,
      machineCpus: plan.machine.cpus,
      screen: stop.started ? undefined : (run.loader.refusal ?? printed.screen),
      interrupts: recorded && recorder.interrupts.counts(guest.isLogMuted === true),
      isKernelStackUpdated: recorder.kernelStack.isUpdated,
      fastCallWrite: recorder.fastCallWrite,
      failure: printed.failure,
      panic,
      unchecked: [
        ...(lack ? [{ what: recorded ? 'loads and writes of tables as they happen' : 'the history', why: lack }] : []),
        ...(stop.hasLostLog ? [LOST_LOG] : []),
        ...(hasLogGap ? [LOG_GAP] : []),
        ...(guest.tracePlugin?.unchecked ?? []),
        ...(recorded?.unchecked ?? []),
        ...printed.unchecked,
        ...(stuck.unchecked ? [stuck.unchecked] : []),
        ...unchecked,
        ...collected.unchecked,
      ],
    };
    if (collected.memory) await plan.replay?.atEnd?.(capture, collected.memory);
    const needsBochs = plan.checksAccesses && mayDifferOnBochs(capture, this.usedUnwatchedPrefix);
    return {
      capture,
      serial,
      rest: reached.rest,
      seconds: (performance.now() - start.realMs) / 1000,
      ranSeconds: waiter.ranSeconds,
      isOverrun: !guest.aborted && recorder.exceptions.loops.nested !== undefined && !ending?.state,
      hasLogGap,
      needsBochs,
      blocksOfCode: guest.tracePlugin && guest.tracePlugin.fresh - recorder.freshAtStart,
      longestPause: activity.detector.longestPause,
      ran: needsBochs ? guest.tracePlugin?.ran() : undefined,
    };
  }

  /** For a kernel that came without them. A plain pass names no place, and so needs none. */
  private async lookForSymbols(
    { stop, ending, collected: { cpus, memory } }: Omit<Conclusion, 'unchecked'>,
    hasEndedWell: boolean,
  ): Promise<void> {
    const { replay, fails, successCode } = this.plan;
    const { boot, recorder } = this.run;
    const registers = ending?.fault.registers ?? cpus[0]?.registers;
    if (replay || !memory || !registers || boot.symbolMap.hasSymbols) return;
    if (hasEndedWell && !fails?.({ cpus, stop, history: recorder.history, successCode })) return;
    const places = eventsOf(recorder.history, 'lgdt', 'lidt', 'ltr').flatMap(({ address }) => address ?? []);
    await findSymbols(boot, registers, places, memory);
  }

  /** Whether an access has gone through a prefix whose limit the plugin cannot check. A known loader's are taken to be right. */
  private get usedUnwatchedPrefix(): boolean {
    const { guest, boot } = this.run;
    const { usedSegmentPrefix = false, usedAddressPrefix = false } = guest.tracePlugin ?? {};
    return usedSegmentPrefix || (usedAddressPrefix && !boot.hasSeenLoader);
  }
}

/** The exception that ended the run stands in the history with all that is known of it. */
function withFault(history: readonly HistoryEvent[], fault?: Fault): readonly HistoryEvent[] {
  if (!fault || fault.end === 'no-code' || fault.end === 'stuck') return history;
  const address = linearIp(fault.registers);
  const own = history.findLast((event) => event.kind === 'exception' && event.address === address);
  const { cpu, symbol } = fault;
  const latest = Math.max(0, ...history.map((event) => event.latest)) + 1;
  const event = { count: 1, latest, ...own, kind: 'exception', cpu, address, symbol, fault, fate: 'stopped' } as const;
  return own ? history.map((each) => (each === own ? event : each)) : [...history, event];
}

export interface RecordedRun {
  readonly capture: Capture;
  readonly serial: string;
  readonly rest?: IdleState;
  /** Real time. */
  readonly seconds: number;
  /** On the guest's clock, from the kernel's start to a reset. */
  readonly ranSeconds: number;
  /** Whether handlers that nested without end have spoilt the memory that the capture was read from. */
  readonly isOverrun: boolean;
  /** Whether it may have ended in an exception that came while the log was muted. */
  readonly hasLogGap: boolean;
  /** Whether a run on Bochs can add a check. */
  readonly needsBochs: boolean;
  /** How many blocks of new code ran, where the plugin counts them. */
  readonly blocksOfCode?: number;
  /** The longest pause, on the guest's clock, after which it did something new. */
  readonly longestPause: number;
  /** Whether an instruction has run, where that is known. */
  readonly ran?: (address: bigint) => boolean;
}
