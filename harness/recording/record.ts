// One run of a kernel on one engine, from its start to a Capture.

import type { Capture } from '../../capture/capture.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import type { HistoryEvent } from '../../capture/history/events.ts';
import { type IdleState, PAUSE_SECONDS } from '../../capture/history/idle-detection.ts';
import { isTableFault } from '../../diagnosis/earlier-states.ts';
import { EnvironmentError } from '../../errors/errors.ts';
import { pluginLibrary } from '../../host/plugin.ts';
import { locate } from '../../host/programs.ts';
import { removeFolder, scratchFolder } from '../../host/scratch.ts';
import { abortable } from '../../host/waiting.ts';
import { type Medium, prepareMedium } from '../../images/media.ts';
import type { Kernel } from '../../inputs/kernel.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { PhysicalMemory } from '../../x86/paging.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import { vectors } from '../../x86/vectors.ts';
import { BochsGuest } from '../engines/bochs/guest.ts';
import { requireBochs } from '../engines/bochs/machine.ts';
import type { Guest, GuestOptions, Recording } from '../engines/machine.ts';
import { guestArguments } from '../engines/qemu/arguments.ts';
import { QemuGuest } from '../engines/qemu/guest.ts';
import { requireQemu } from '../engines/qemu/process.ts';
import { Serial } from '../engines/serial.ts';
import { BootProgress } from './boot-progress.ts';
import { withInstruction } from './fault-details.ts';
import type { FinalException } from './final-exception.ts';
import { loadingOf, withClues } from './read-clues.ts';
import { type CpusRead, readCpus } from './read-cpus.ts';
import { Recorder } from './recorder.ts';
import type { BreakpointVisitor } from './wait-for-stop.ts';
import { isMeant, type StopReached, type Stops, StopWaiter } from './wait-for-stop.ts';

/** All that a run needs, resolved from the user's options. */
export interface RunPlan {
  readonly kernel: Kernel;
  readonly symbolMap: SymbolMap;
  readonly allows: (address: bigint) => boolean;
  readonly stops: Stops;
  readonly machine: GuestOptions;
  readonly history: boolean;
  readonly checksAccesses: boolean;
  readonly ownClock: boolean;
  /** Puts the kernel on a medium, where the usual way does not suit. */
  readonly medium?: (folder: string) => Promise<Medium>;
  /** Starts the emulator, where the command line is not gdtlab's own. */
  readonly launcher?: Launcher;
  /** Makes fixes in the guest. */
  readonly patcher?: BreakpointVisitor;
  /** A fault that an earlier run has shown to follow the stop. */
  readonly coming?: Fault;
  readonly onProgress?: (seconds: number, serial: string) => void;
}

export interface Launcher {
  start(folder: string, serial: Serial, recording: Recording): Promise<Guest>;
  /** Before the guest is closed. */
  end(guest: Guest): Promise<void>;
  /** Why the guest cannot be run again, if it cannot. */
  obstacle(): string | undefined;
}

export interface RecordedRun {
  readonly capture: Capture;
  readonly serial: string;
  readonly rest?: IdleState;
  /** Real time. */
  readonly seconds: number;
  /** Whether handlers that nested without end have spoilt the memory that the capture was read from. */
  readonly isOverrun: boolean;
  /** The longest pause, on the guest's clock, after which it did something new. */
  readonly longestPause: number;
  /** Whether an instruction has run, where that is known. */
  readonly ran?: (address: bigint) => boolean;
}

/** How long a handler that is at work at the stop gets to come back. */
const [GRACE_MS, GRACE_STEP_MS] = [1000, 20];

export async function record(plan: RunPlan): Promise<RecordedRun> {
  const observed = await observeOnce(plan);
  // On its own clock QEMU cannot walk page tables that lie outside RAM.
  const isClocksFault = plan.ownClock && observed.capture.fault?.engineSays?.includes('cpu_io_recompile');
  return isClocksFault && !plan.launcher?.obstacle() ? observeOnce({ ...plan, ownClock: false }) : observed;
}

async function observeOnce(plan: RunPlan): Promise<RecordedRun> {
  const { history, machine } = plan;
  if (!history) return observeWith(plan, undefined, 'it was turned off');
  if (machine.engine === 'bochs') return observeWith(plan, undefined, 'Bochs shows them only at intervals');
  if (machine.accel === 'kvm')
    return observeWith(plan, undefined, 'KVM shows them only at intervals, and no exception');
  const plugin = await pluginLibrary().catch((error: unknown) => {
    if (!(error instanceof EnvironmentError)) throw error;
  });
  const lack = locate('cc') ? 'the plugin for QEMU does not compile' : 'the plugin for QEMU needs a C compiler';
  if (!plugin) return observeWith(plan, undefined, lack);
  return observeWith(plan, plugin, '').catch((error: unknown) => {
    const said = error instanceof EnvironmentError ? (error.message.split('\n  output:')[1] ?? '') : '';
    if (!/load plugin|-plugin|plugin interface|plugins? (is |are )?not/i.test(said)) throw error;
    if (/requires API version 7/.test(said) && !process.env.GDTLAB_OLDER_PLUGIN) {
      process.env.GDTLAB_OLDER_PLUGIN = '1';
      return observeOnce(plan);
    }
    return observeWith(plan, undefined, 'this QEMU does not take the plugin');
  });
}

/** `lack` says why there is no plugin. */
async function observeWith(plan: RunPlan, plugin: string | undefined, lack: string): Promise<RecordedRun> {
  const { kernel, symbolMap, stops, machine, ownClock } = plan;
  const begun = performance.now();
  const boot = new BootProgress(kernel, symbolMap, new Serial(stops.untilSerial), plan.allows);
  const recorder = plan.history ? new Recorder(boot, plan.checksAccesses) : undefined;
  const guest = await startGuest(plan, boot.serial, {
    listener: recorder?.listen,
    plugin,
    ownClock,
    protectionOnly: stops.leader !== undefined,
  });
  const work = async (): Promise<RecordedRun> => {
    recorder?.attach(guest);
    const watcher = new StopWaiter(guest, boot, stops, recorder, plan.patcher);
    const watched = await watcher.watch(plan.onProgress);
    const serial = boot.serial.text;
    await recorder?.stop();
    const { stop, ending, collected, unchecked } = await conclude(plan, guest, boot, watcher, watched);
    if (ending && collected.memory) await boot.locate(ending.fault.registers, collected.memory);
    const recorded = recorder?.finish();
    const fault = ending && (await explained(ending.fault, guest, boot, collected, recorder, recorded?.history));
    const unseen = recorder ? 'loads and writes of tables as they happen' : 'the history';
    const capture: Capture = {
      cpus: collected.cpus,
      stop,
      fault,
      history: recorded && withFault(recorded.history, fault),
      isComplete: plugin !== undefined,
      unchecked: [
        ...(plugin ? [] : [{ what: unseen, why: lack }]),
        ...(recorded?.unchecked ?? []),
        ...unchecked,
        ...collected.unchecked,
      ],
    };
    const isOverrun = !guest.aborted && guest.firstNested !== undefined && !ending?.state;
    const { longestPause } = watcher.detector;
    return {
      capture,
      serial,
      rest: watched.rest,
      seconds: (performance.now() - begun) / 1000,
      isOverrun,
      longestPause,
      ran: plan.checksAccesses ? guest.tracePlugin?.ran() : undefined,
    };
  };
  try {
    return await abortable(
      machine.signal,
      () => guest.close(),
      async () => {
        const observed = await work();
        await plan.launcher?.end(guest);
        return observed;
      },
    );
  } finally {
    await guest.close();
  }
}

interface Conclusion extends Pick<StopReached, 'stop'> {
  readonly ending?: FinalException;
  readonly collected: Omit<CpusRead, 'memory'> & Partial<CpusRead>;
  readonly unchecked: readonly Unchecked[];
}

/** Reads the CPUs, and settles whether the run has ended in a handler. */
async function conclude(
  { coming }: RunPlan,
  guest: Guest,
  boot: BootProgress,
  watcher: StopWaiter,
  { stop, crash, rest }: StopReached,
): Promise<Conclusion> {
  const read = ({ fault, state }: Partial<FinalException> = {}): Promise<CpusRead> =>
    readCpus(guest, boot.owners, boot.symbolMap, fault && { ...state, index: fault.cpu, registers: fault.registers });
  if (guest.hasQuit && watcher.remembered) {
    const { collected, ending } = watcher.remembered;
    const kept = { ...collected, memory: undefined };
    return ending && !isMeant(ending)
      ? { ...watcher.faulted(ending, stop), ending, collected: kept, unchecked: [] }
      : { stop, collected: kept, unchecked: [] };
  }
  const known = crash ?? (coming && { fault: coming });
  if (known && guest.aborted)
    return {
      stop,
      ending: known,
      collected: { cpus: [{ index: 0, registers: known.fault.registers }], unchecked: [] },
      unchecked: [],
    };
  if (known) return { stop, ending: known, collected: await read(known), unchecked: [] };
  const { endings } = watcher;
  const atRest = stop.kind === 'halt' || stop.kind === 'idle' || stop.kind === 'reset' || watcher.hasEnded;
  const atStop = !atRest && endings.isPending ? await read() : undefined;
  const isBusy = atStop !== undefined && (await grace(guest, watcher));
  const ending = stop.kind === 'breakpoint' && !guest.showsReturns ? undefined : await endings.stuck(atRest);
  if (ending && isBusy && !isTableFault(ending.fault, ending.state)) {
    const unchecked = [{ what: "the end of an exception's handler", why: 'it was still at work after the stop' }];
    return { stop, collected: atStop as CpusRead, unchecked };
  }
  if (ending && !isMeant(ending))
    return { ...watcher.faulted(ending, stop), ending, collected: await read(ending), unchecked: [] };
  const overrun = stop.started ? undefined : await overrunOf(guest, boot);
  if (overrun)
    return { stop: { ...stop, started: true }, ending: overrun, collected: await read(overrun), unchecked: [] };
  const why = `the kernel was watched for only ${rest?.onlySeconds} s of a pause that may last ${PAUSE_SECONDS} s`;
  return {
    stop,
    ending: ending && { fault: { ...ending.fault, meant: true } },
    collected: atStop ?? (await read(ending)),
    unchecked: rest?.onlySeconds === undefined ? [] : [{ what: 'what follows a long pause', why }],
  };
}

/** A boot sector that has read other sectors over itself runs on in them, and need not crash. */
async function overrunOf(guest: Guest, { kernel }: BootProgress): Promise<FinalException | undefined> {
  const [registers] = (await guest.registers()) as [Registers];
  const loading = await loadingOf({ registers }, { memory: new PhysicalMemory(guest), kernel });
  return loading && { fault: { end: 'no-code', cpu: 0, chain: [], registers, clues: { loading } } };
}

async function explained(
  raised: Fault,
  guest: Guest,
  { symbolMap, kernel, owners }: BootProgress,
  { memory, cpus }: Conclusion['collected'],
  recorder?: Recorder,
  history?: readonly HistoryEvent[],
): Promise<Fault> {
  const fault = await withInstruction(raised, symbolMap, memory);
  if (!memory || fault.meant) return fault;
  const { open = [], recent } = recorder?.exceptions ?? {};
  const followed = open.find((each) => linearIp(each.fault.registers) === linearIp(fault.registers));
  const hadHandler = followed && fault.chain.every(({ vector }) => vector !== vectors.doubleFault);
  const lastRuns = hadHandler ? followed.lastRuns : guest.tracePlugin?.lastRuns(fault.cpu, false);
  const [now, earlier] = [(await guest.registers())[fault.cpu], followed?.earlier ?? recent];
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
  });
}

/** Lets the handlers that are at work come back. Gives whether the guest still ran new code at the end. */
async function grace(guest: Guest, { endings }: StopWaiter): Promise<boolean> {
  let [fresh, changed] = [guest.tracePlugin?.fresh, 0];
  for (let waited = 0; waited < GRACE_MS && endings.isPending; waited += GRACE_STEP_MS) {
    const event = await guest.advance(GRACE_STEP_MS, false);
    const ended = (await guest.pause()) ?? event;
    await guest.settle();
    if (ended !== 'running' && ended !== 'breakpoint') return false;
    if (fresh !== guest.tracePlugin?.fresh) [fresh, changed] = [guest.tracePlugin?.fresh, waited];
  }
  return changed > GRACE_MS / 2;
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

async function startGuest(
  { kernel, machine, medium, launcher }: RunPlan,
  serial: Serial,
  recording: Recording,
): Promise<Guest> {
  if (machine.engine === 'bochs') requireBochs();
  else if (!launcher) requireQemu(machine);
  const folder = scratchFolder();
  try {
    if (launcher) return await launcher.start(folder, serial, recording);
    const prepared = await (medium?.(folder) ?? prepareMedium(kernel, folder, machine));
    machine.signal?.throwIfAborted();
    if (machine.engine === 'bochs') return await BochsGuest.start(folder, prepared, serial, machine, recording);
    const args = (log: string): string[] => guestArguments(prepared, kernel.firmware, log, machine, recording);
    return await QemuGuest.start(folder, { args, chardevs: ['serial', 'gdb'] }, serial, machine, recording);
  } catch (error) {
    removeFolder(folder);
    throw error;
  }
}
