// Reads a guest that has come to its stop, and settles whether its run has ended in a fault.

import type { Stop } from '../../capture/capture.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import type { HistoryEvent } from '../../capture/history/events.ts';
import { PAUSE_SECONDS } from '../../capture/history/idle-detection.ts';
import { runsFirmware } from '../../capture/table-owner.ts';
import { isTableFault } from '../../diagnosis/earlier-states.ts';
import { isRealModeLeftover } from '../../tables/hidden-caches.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { listed } from '../../x86/describe.ts';
import { spinsForEver } from '../../x86/endless-loop.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import { linearIp } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';
import { vectors } from '../../x86/vectors.ts';
import type { Guest } from '../engines/machine.ts';
import type { BootProgress } from '../recording/boot-progress.ts';
import { withInstruction } from '../recording/exceptions/fault-details.ts';
import type { CpusRead } from '../recording/read-cpus.ts';
import type { Run } from '../recording/run.ts';
import type { StopReached } from '../recording/wait-for-stop.ts';
import type { FinalException } from './final-exception.ts';
import { type FinalExceptionFinder, isMeant } from './final-exception.ts';
import { loadingOf, withClues } from './read-clues.ts';
import { refusedWriteOf } from './refused-write.ts';
import type { RunExaminer } from './run-examiner.ts';
import { examineCpus } from './search-tables.ts';

/** How long a handler that is at work at the stop gets to come back. */
const [GRACE_MS, GRACE_STEP_MS] = [1500, 20];

/** A stop, with the exception that a crash there goes back to. */
export interface ExaminedStop extends Omit<StopReached, 'crash'> {
  readonly crash?: FinalException;
}

/** How the run stands if it has ended in this exception. */
export function stopAtFault(
  { fault }: FinalException,
  { missed, status }: Stop,
  { kernel, owners, serial, hasStarted }: BootProgress,
): Stop {
  const isOwn = kernel.firmware === 'uefi' ? serial.applicationStarted : !runsFirmware(fault.registers, owners);
  return { kind: 'fault', text: 'at the fault', started: hasStarted || isOwn, missed, status };
}

export interface Conclusion extends Pick<StopReached, 'stop'> {
  readonly ending?: FinalException;
  readonly collected: Omit<CpusRead, 'memory'> & Partial<CpusRead>;
  readonly unchecked: readonly Unchecked[];
}

/** Reads the CPUs, and settles whether the run has ended in a handler. */
export async function conclude(
  run: Run,
  { endings, checkpoints }: RunExaminer,
  { stop, crash, rest }: ExaminedStop,
  { hasEnded, goesOn }: { readonly hasEnded: boolean; readonly goesOn: boolean },
): Promise<Conclusion> {
  const { guest, boot } = run;
  const read = (ending?: FinalException): Promise<CpusRead> => examineCpus(run, ending);
  const settled = <Read extends Conclusion['collected']>(all: Read): Promise<Read> | Read =>
    stop.guest === 'dead' || stop.guest === 'waiting' ? all : withoutStartingCpus(all);
  if (guest.hasQuit && checkpoints.last) {
    const { collected, ending, fresh } = checkpoints.last;
    const late = {
      what: 'the end of the run',
      why: 'QEMU was ended, and the kernel had run new code since gdtlab last looked',
    };
    const unchecked = fresh === guest.tracePlugin?.fresh ? [] : [late];
    const kept = { ...(await settled({ ...collected, memory: undefined })), memory: undefined };
    return ending && !isMeant(ending)
      ? { stop: stopAtFault(ending, stop, boot), ending, collected: kept, unchecked }
      : { stop, collected: kept, unchecked };
  }

  if (crash && guest.aborted)
    return {
      stop,
      ending: crash,
      collected: { cpus: [{ index: 0, registers: crash.fault.registers }], unchecked: [] },
      unchecked: [],
    };
  if (crash)
    return {
      stop,
      ending: crash,
      collected: await withoutStartingCpus(await read(crash), crash.fault.cpu),
      unchecked: [],
    };

  const refused =
    (stop.kind === 'idle' || stop.kind === 'timeout') && !hasEnded ? await refusedWriteOf(run) : undefined;
  if (refused)
    return { stop: stopAtFault(refused, stop, boot), ending: refused, collected: await read(refused), unchecked: [] };
  const atRest = stop.kind === 'halt' || stop.kind === 'idle' || stop.kind === 'reset' || hasEnded;
  const atStop = !atRest && endings.isPending ? await read() : undefined;
  const isBusy = atStop !== undefined && (goesOn || (await grace(run, endings)));
  const ending =
    stop.kind === 'breakpoint' && !guest.showsReturns
      ? undefined
      : await endings.stuck(atRest, stop.guest === 'waiting');
  // A page fault that a handler works on is no finding, however wrong the page table looks until it has done.
  if (ending && isBusy && ending.fault.end !== 'loop' && (goesOn || !isTableFault(ending.fault, ending.state))) {
    const unchecked = [{ what: "the end of an exception's handler", why: 'it was still at work after the stop' }];
    return { stop, collected: await settled(atStop as CpusRead), unchecked };
  }
  if (ending && !isMeant(ending))
    return { stop: stopAtFault(ending, stop, boot), ending, collected: await read(ending), unchecked: [] };
  const overrun = stop.started ? undefined : await overrunOf(guest, boot);
  if (overrun)
    return { stop: { ...stop, started: true }, ending: overrun, collected: await read(overrun), unchecked: [] };
  const why = `the kernel was watched for only ${rest?.onlySeconds} s of a pause that may last ${PAUSE_SECONDS} s`;
  return {
    stop,
    ending: ending && { fault: { ...ending.fault, meant: true } },
    collected: await settled(atStop ?? (await read(ending))),
    unchecked: rest?.onlySeconds === undefined ? [] : [{ what: 'what follows a long pause', why }],
  };
}

/** A run may end while a further CPU is on its way from real mode to the state of the first. */
async function withoutStartingCpus<Read extends Conclusion['collected']>(read: Read, faulted?: number): Promise<Read> {
  const [first, ...others] = read.cpus;
  const starting: number[] = [];
  for (const { index, registers } of others) {
    const { halted, cpl, flags, mode, segments } = registers;
    const isBehind =
      mode !== first?.registers.mode ||
      (isNull(segments.tr.selector) && !isNull(first.registers.segments.tr.selector)) ||
      (['cs', 'ss', 'ds'] as const).some((name) => mode === 'protected' && isRealModeLeftover(segments[name]));
    if (index === faulted || halted || cpl > 0 || flags & FLAGS.IF || !isBehind) continue;
    if (!read.memory || !(await spinsForEver(registers, new LinearMemory(read.memory, registers))))
      starting.push(index);
  }
  if (starting.length === 0) return read;
  const unchecked = { what: `the last state of CPU ${listed(starting.map(String))}`, why: 'it was still starting' };
  return {
    ...read,
    cpus: read.cpus.filter(({ index }) => !starting.includes(index)),
    unchecked: [...read.unchecked, unchecked],
  };
}

/** A boot sector that has read other sectors over itself runs on in them, and need not crash. */
async function overrunOf(guest: Guest, { kernel }: BootProgress): Promise<FinalException | undefined> {
  const [registers] = (await guest.registers()) as [Registers];
  const loading = await loadingOf({ registers }, { memory: new PhysicalMemory(guest), kernel });
  return loading && { fault: { end: 'no-code', cpu: 0, chain: [], registers, clues: { loading } } };
}

export async function explained(
  raised: Fault,
  { guest, boot: { symbolMap, kernel, owners }, recorder }: Run,
  { memory, cpus }: Conclusion['collected'],
  history?: readonly HistoryEvent[],
): Promise<Fault> {
  const fault = await withInstruction(raised, symbolMap, memory);
  if (!memory || fault.meant) return fault;
  const { open, recent } = recorder.exceptions;
  const followed = open.find((each) => linearIp(each.fault.registers) === linearIp(fault.registers));
  const hadHandler = followed && fault.chain.every(({ vector }) => vector !== vectors.doubleFault);
  const lastRuns = hadHandler ? followed.lastRuns : guest.tracePlugin?.lastRuns(fault.cpu, false);
  const [now, earlier] = [(await guest.registers())[fault.cpu], followed?.earlier ?? recent];
  // A search that fails costs its clues, and not the report.
  return withClues(fault, {
    memory,
    symbolMap,
    cpus,
    now,
    kernel,
    atEntry: owners.atEntry,
    history,
    lastRuns,
    earlier,
  }).catch((error: Error) => ({ ...fault, clues: { ...fault.clues, failure: error.message } }));
}

/** Lets the handlers that are at work come back. Gives whether the guest was still at work in the end. */
async function grace({ guest, activity }: Run, endings: FinalExceptionFinder): Promise<boolean> {
  for (const end = guest.clock.now() + GRACE_MS; guest.clock.now() < end && endings.isPending; ) {
    const event = await guest.advance(GRACE_STEP_MS, false);
    if (event !== 'running' && event !== 'breakpoint') break;
    await guest.settle();
    await activity.observe(await guest.registers(), true);
    if (activity.activity === 'dead') break;
  }
  activity.stop();
  const event = await guest.pause();
  await guest.settle();
  return event === undefined && activity.activity !== 'dead' && !activity.isWaiting;
}
