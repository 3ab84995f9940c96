// One run of a kernel on one engine, from its start to a Capture.

import type { Capture } from '../../capture/capture.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import type { HistoryEvent } from '../../capture/history/events.ts';
import type { IdleState } from '../../capture/history/idle-detection.ts';
import { mayDifferOnBochs } from '../../diagnosis/bochs-cross-check.ts';
import { linearIp } from '../../x86/registers.ts';
import { BootProgress } from './boot-progress.ts';
import { conclude, explained } from './conclude.ts';
import { Recorder } from './recorder.ts';
import type { RunPlan } from './run-plan.ts';
import { awaitsStop, rerunOf } from './run-plan.ts';
import type { Emulator } from './start-emulator.ts';
import { withEmulator } from './start-emulator.ts';
import type { Start } from './wait-for-stop.ts';
import { StopWaiter } from './wait-for-stop.ts';

export interface RecordedRun {
  readonly capture: Capture;
  readonly serial: string;
  readonly rest?: IdleState;
  /** Real time. */
  readonly seconds: number;
  /** Whether handlers that nested without end have spoilt the memory that the capture was read from. */
  readonly isOverrun: boolean;
  /** Whether it may have ended in an exception that came while the log was muted. */
  readonly hasLogGap: boolean;
  /** Whether a run on Bochs is to follow. Under `run` one does only if it can add a check. */
  readonly needsBochs: boolean;
  /** How many blocks of new code ran, where the plugin counts them. */
  readonly blocksOfCode?: number;
  /** The longest pause, on the guest's clock, after which it did something new. */
  readonly longestPause: number;
  /** Whether an instruction has run, where that is known. */
  readonly ran?: (address: bigint) => boolean;
}

/** A kernel that resets the machine so late has shown its last words, and is in no boot loop. */
const LAST_WORDS_SECONDS = 4;
/** So many boots in a row that run no new code before their reset are a boot loop. */
const MOST_LIKE_BOOTS = 4;

export async function record(plan: RunPlan): Promise<RecordedRun> {
  const recorded = await withEmulator(plan, (emulator) => recordBoots(plan, emulator));
  // On its own clock QEMU cannot walk page tables that lie outside RAM.
  const isClocksFault = plan.ownClock && recorded.capture.fault?.engineSays?.includes('cpu_io_recompile');
  return isClocksFault && !(await plan.launcher?.obstacle()) ? record({ ...rerunOf(plan), ownClock: false }) : recorded;
}

/** Follows the guest through the resets that it asks for. The first boot that fails counts, or else the last. */
async function recordBoots(plan: RunPlan, emulator: Emulator): Promise<RecordedRun> {
  const { guest } = emulator;
  const { stops, fails } = plan;
  const start = { realMs: performance.now(), fairMs: guest.clock.now() };
  let earlier: RecordedRun | undefined;
  for (let [likeBoots, firmwareResets] = [0, 0]; ; ) {
    const fresh = guest.tracePlugin?.fresh;
    const run = await recordBoot(plan, emulator, start).catch((error: unknown) => {
      if (!earlier || !guest.hasQuit) throw error;
    });
    const stop = run?.capture.stop;
    // The user may end QEMU while the firmware runs.
    if (!run || !stop || (earlier && !stop.started && stop.kind === 'after')) return earlier as RecordedRun;
    // After a reset SeaBIOS restores itself, and asks for another in every way that it knows.
    const isFirmwares =
      earlier && !stop.started && (stop.kind === 'reset' || run.capture.fault?.end === 'triple-fault');
    firmwareResets = isFirmwares ? firmwareResets + 1 : 0;
    if (isFirmwares && firmwareResets <= MOST_LIKE_BOOTS) {
      await guest.reboot?.();
      continue;
    }
    if (stop.kind !== 'reset') return run;
    const isLate = run.ranSeconds >= LAST_WORDS_SECONDS && !awaitsStop(stops);
    const text = `${stop.text}${isLate ? ', after some seconds' : ''}`;
    earlier = { ...run, capture: { ...run.capture, stop: { ...stop, kind: 'idle', text, missed: undefined } } };
    likeBoots = fresh === guest.tracePlugin?.fresh ? likeBoots + 1 : 0;
    const isLooping = !stops.keepRunning && (isLate ? likeBoots > 0 || !stops.input : likeBoots >= MOST_LIKE_BOOTS);
    if (!guest.reboot || !fails || isLooping) return isLate ? earlier : run;
    if (stop.started && fails(earlier.capture)) return stops.keepRunning || isLate ? earlier : run;
    await guest.reboot();
  }
}

async function recordBoot(
  plan: RunPlan,
  emulator: Emulator,
  start: Start,
): Promise<RecordedRun & { ranSeconds: number }> {
  const { guest, consoles, lack } = emulator;
  const boot = new BootProgress(plan.kernel, plan.symbolMap, consoles.serial, plan.allows);
  const recorder = plan.history ? new Recorder(guest, boot, plan.checksAccesses) : undefined;
  const waiter = new StopWaiter(emulator, boot, plan, recorder);
  emulator.listener = waiter.listen;
  recorder?.attach();
  const reached = await waiter.wait(start);
  await guest.settle();
  const serial = boot.serial.text;
  await recorder?.stop();
  const { stop, ending, collected, unchecked } = await conclude(plan, guest, boot, waiter, reached);
  if (ending && collected.memory) await boot.locate(ending.fault.registers, collected.memory);
  const recorded = recorder?.finish();
  const fault = ending && (await explained(ending.fault, guest, boot, collected, recorder, recorded?.history));
  const { printed, activity } = waiter;
  const doing = stop.guest ?? (activity.activity === 'dead' ? 'dead' : undefined);
  const hasStopped = doing === 'dead' || doing === 'waiting';
  if (!plan.stops.leader && (plan.failOn || hasStopped)) await printed.readScreen();
  const hasLogGap =
    (fault?.end === 'triple-fault' && guest.isLogMuted) || recorder?.mutedLog.hasGap(ending?.fault) || false;
  const capture: Capture = {
    cpus: collected.cpus,
    stop: { ...stop, ...(boot.hasEntered && !stop.started && { entered: true }) },
    fault,
    history: recorded && withFault(recorded.history, fault),
    isComplete: lack === undefined,
    failure: printed.failure,
    panic: hasStopped ? printed.panic(doing) : undefined,
    unchecked: [
      ...(lack ? [{ what: recorder ? 'loads and writes of tables as they happen' : 'the history', why: lack }] : []),
      ...(hasLogGap
        ? [
            {
              what: 'the details of the last exception',
              why: "it came in a flood of interrupts, during which QEMU's log was off",
            },
          ]
        : []),
      ...(guest.tracePlugin?.unchecked ?? []),
      ...(recorded?.unchecked ?? []),
      ...printed.unchecked,
      ...unchecked,
      ...collected.unchecked,
    ],
  };
  if (collected.memory) await plan.replay?.atEnd?.(capture, collected.memory);
  const needsBochs =
    plan.checksAccesses && (!plan.launcher || mayDifferOnBochs(capture, guest.tracePlugin?.usedSegmentPrefix));
  return {
    capture,
    serial,
    rest: reached.rest,
    seconds: (performance.now() - start.realMs) / 1000,
    ranSeconds: waiter.ranSeconds,
    isOverrun: !guest.aborted && guest.firstNested !== undefined && !ending?.state,
    hasLogGap,
    needsBochs,
    blocksOfCode: guest.tracePlugin && guest.tracePlugin.fresh - (recorder?.freshAtStart ?? 0),
    longestPause: activity.detector.longestPause,
    ran: needsBochs ? guest.tracePlugin?.ran() : undefined,
  };
}

/** The exception that ended the run stands in the history with all that is known of it. */
function withFault(history: readonly HistoryEvent[], fault?: Fault): readonly HistoryEvent[] {
  if (!fault || fault.end === 'no-code') return history;
  const address = linearIp(fault.registers);
  const own = history.findLast((event) => event.kind === 'exception' && event.address === address);
  const { cpu, symbol } = fault;
  const latest = Math.max(0, ...history.map((event) => event.latest)) + 1;
  const event = { count: 1, latest, ...own, kind: 'exception', cpu, address, symbol, fault, fate: 'stopped' } as const;
  return own ? history.map((each) => (each === own ? event : each)) : [...history, event];
}
