// Further runs of a kernel, for what the first could not show.

import { isSameFault } from '../../capture/cpu-state.ts';
import { linearIp } from '../../x86/registers.ts';
import { allowsOwnClock } from '../engines/qemu/command-line/machine-config.ts';
import type { RecordedRun } from '../examine/boot.ts';
import type { Rerun } from './rerun.ts';

const SECOND_RUN_SECONDS = 3;
const NO_STOP = { until: undefined, untilSerial: undefined, after: undefined };

export async function withSecondRuns(rerun: Rerun, first: RecordedRun): Promise<RecordedRun> {
  let run = first;
  for (const step of [onRealClock, withWholeLog, withFirstFault, withWholePause]) run = (await step(rerun, run)) ?? run;
  return run;
}

/** On its own clock QEMU cannot walk page tables that lie outside RAM. */
async function onRealClock(rerun: Rerun, { capture }: RecordedRun): Promise<RecordedRun | undefined> {
  if (!rerun.plan.ownClock || !capture.fault?.engineSays?.includes('cpu_io_recompile')) return undefined;
  return rerun.attempt("what follows QEMU's abort", () => rerun.run({ ownClock: false }));
}

/** The log was muted at the exception that counts. A run with the whole log counts if it ends alike. */
async function withWholeLog(rerun: Rerun, first: RecordedRun): Promise<RecordedRun | undefined> {
  if (!first.hasLogGap || rerun.plan.stops.keepRunning) return undefined;
  const second = await rerun.attempt('the whole log of exceptions', () => rerun.run({ logsAll: true }));
  const [before, after] = [first.capture.fault, second?.capture.fault];
  const isAlike = after && (!before || before.chain.length === 0 || isSameFault(before, after));
  return isAlike ? second : undefined;
}

/** Nested handlers have run over memory. A second run stops just before the first exception, with all of it intact. */
async function withFirstFault(rerun: Rerun, first: RecordedRun): Promise<RecordedRun | undefined> {
  const { fault } = first.capture;
  if (!first.isOverrun || !fault) return undefined;
  const until = {
    name: 'the fault',
    address: linearIp(fault.registers),
    bytes: new Uint8Array(),
    state: fault.registers,
  };
  const second = await rerun.attempt('the tables before nested handlers ran over them', () =>
    rerun.run({ stops: { ...NO_STOP, until }, history: false, coming: fault }),
  );
  if (second?.capture.stop?.kind !== 'breakpoint') return undefined;
  return { ...first, capture: { ...first.capture, cpus: second.capture.cpus, fault: second.capture.fault } };
}

/**
 * On its own clock QEMU runs several CPUs by turns, which not every kernel survives. So they run side by side, and an
 * idle kernel runs once more for what follows a pause. That run counts if it gets as far. The user's own command is
 * left to its own pace.
 */
async function withWholePause(rerun: Rerun, { capture, rest, seconds }: RecordedRun): Promise<RecordedRun | undefined> {
  const { machine, ownClock, launcher } = rerun.plan;
  const mayHaveOwnClock = machine.accel !== 'kvm' && allowsOwnClock(machine.qemuArguments);
  if (launcher || ownClock || rest?.onlySeconds === undefined || capture.fault || !mayHaveOwnClock) return undefined;
  const stops = { ...NO_STOP, timeout: 2 * seconds + SECOND_RUN_SECONDS, isDefaultTimeout: true };
  const second = await rerun.attempt('the kernel on a clock of its own', () => rerun.run({ stops, ownClock: true }));
  if (!second) return undefined;
  const { cpus, stop, history = [] } = second.capture;
  const gotAsFar =
    cpus.length >= capture.cpus.length &&
    stop?.kind !== 'timeout' &&
    history.length >= (capture.history?.length ?? 0) / 2;
  return gotAsFar ? second : undefined;
}
