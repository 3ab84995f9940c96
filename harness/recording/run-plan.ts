// All that one run of a kernel needs, with the user's options resolved.

import type { Capture, Stop, StopKind } from '../../capture/capture.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import type { Waits } from '../../capture/history/waits.ts';
import { quoted } from '../../errors/errors.ts';
import type { Medium } from '../../images/media.ts';
import type { CodeAddress, Kernel } from '../../inputs/kernel.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import type { PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
import type { Guest, GuestSettings, Recording } from '../engines/machine.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import type { Consoles } from '../engines/serial.ts';
import type { TraceEvent } from '../engines/trace-events.ts';
import type { BootProgress } from './boot-progress.ts';
import type { SentInput } from './input-feeder.ts';

export interface RunPlan {
  readonly kernel: Kernel;
  readonly symbolMap: SymbolMap;
  /** Tells the instructions whose exceptions are meant. */
  readonly allows: (address: bigint) => boolean;
  readonly stops: Stops;
  readonly machine: GuestSettings;
  readonly history: boolean;
  readonly checksAccesses: boolean;
  readonly ownClock: boolean;
  readonly waits: Waits;
  /** Whether QEMU logs every exception, however many there are. */
  readonly logsAll?: boolean;
  readonly failOn?: RegExp;
  /** A handler that ends QEMU with this status has handled its exception on purpose. */
  readonly successCode?: number;
  /** Whether a boot with this capture fails. Only after one that does not is the guest followed through a reset. */
  readonly fails?: (capture: Capture) => boolean;
  /** Puts the kernel on a medium, where the usual way does not suit. */
  readonly medium?: (folder: string) => Promise<Medium>;
  /** Starts the emulator, where the command line is not gdtlab's own. */
  readonly starter?: Starter;
  /** Under `run`, for the first run. */
  readonly launcher?: Launcher;
  /** For a replay, which records each instruction. */
  readonly replay?: {
    readonly recordFile: string;
    readonly listener?: (event: TraceEvent) => void;
    /** Gets the guest at the end of each boot, while its memory can still be read. */
    readonly atEnd?: (capture: Capture, memory: PhysicalMemory) => Promise<void>;
  };
  /** For a guest that a test drives: what it was sent. A further run is sent the same. */
  readonly sent?: readonly SentInput[];
  /** Whether a test drives this very run. */
  readonly isLive?: boolean;
  /** Whether an origin tells how often its instruction had run before. */
  readonly countsRuns?: boolean;
  /** Makes fixes in the guest. */
  readonly patcher?: BreakpointVisitor;
  /** A fault that an earlier run has shown to follow the stop. */
  readonly coming?: Fault;
  readonly onProgress?: (seconds: number, serial: string, doing?: string) => void;
}

export interface Stops {
  /** With `state`, only when the CPU is there with that stack and code segment, or if `isExact` with all its registers. So many `passes` come first. */
  readonly until?: CodeAddress & {
    readonly name: string;
    readonly state?: Registers;
    readonly isExact?: boolean;
    /** Compares the registers only within their page, as a loader may place the stack anew at each boot. */
    readonly isLoose?: boolean;
    readonly passes?: number;
  };
  readonly untilSerial?: string | RegExp;
  /** What a test waits for. */
  readonly awaited?: { readonly name: string; isMet(): Promise<boolean> | boolean };
  readonly after?: number;
  readonly timeout: number;
  /** Whether the time-out is gdtlab's default, which counts only the time that a busy host gives the guest. */
  readonly isDefaultTimeout?: boolean;
  /** Only the guest's end, a crash or the user ends the wait. */
  readonly keepRunning?: boolean;
  /** For the user's own QEMU: whether anything can still reach the guest, and whether somebody has typed. */
  readonly input?: { isOpen(): boolean; wasTyped(guest: Guest): Promise<boolean> };
  /** For a run that follows another: what is known once that one has ended. */
  readonly leader?: { readonly isOver?: boolean; readonly longestPause?: number };
}

export interface Starter {
  start(folder: string, consoles: Consoles, recording: Recording): Promise<Guest>;
  /** Whether this QEMU takes the plugin. The user's own cannot be started a second time to find that out. */
  takesPlugin(library: string): Promise<boolean>;
}

/** The QEMU of a user's command. */
export interface Launcher extends Starter {
  /** The user's own arguments, and the folder in which their paths start. */
  readonly given: readonly Argument[];
  readonly cwd: string;
  /** Before a second run: frees the disks for it. Gives why there can be none, if there cannot. */
  release(): Promise<string | undefined>;
  /** Starts the same QEMU with other arguments, unseen by the user. */
  again(args: readonly Argument[]): Starter;
}

/** Works on the guest wherever a CPU comes to one of some addresses. */
export interface BreakpointVisitor {
  readonly addresses: ReadonlySet<bigint>;
  /** For a CPU of a paused guest. Gives whether the breakpoint that it stands at is still needed. */
  visit(guest: Guest, cpu: number, registers: Registers): Promise<boolean>;
}

export const patternText = (pattern: string | RegExp): string =>
  typeof pattern === 'string' ? quoted(pattern) : String(pattern);

export const awaitsStop = ({ until, untilSerial, after, awaited }: Stops): boolean =>
  awaited !== undefined || until !== undefined || untilSerial !== undefined || after !== undefined;

/** The stop that a boot has come to, with the one that it was to come to if that is another. */
export function stopOf(
  kind: StopKind,
  text: string,
  { until, untilSerial, after }: Stops,
  { serial, hasStarted, isInLoader }: BootProgress,
): Stop {
  const asked = [until?.name, untilSerial === undefined ? undefined : `the serial text ${patternText(untilSerial)}`]
    .filter(Boolean)
    .join(' or ');
  // Serial output may arrive a moment after the halt that follows it.
  const reached = kind === 'breakpoint' || kind === 'after' || serial.matched;
  const late = kind === 'timeout' && after !== undefined ? `${after} s` : '';
  return {
    kind: serial.matched && kind === 'reset' ? 'serial' : kind,
    text,
    // A loader counts as the kernel only at a stop that was asked for.
    started: hasStarted && !(isInLoader && kind === 'timeout'),
    isInLoader: isInLoader || undefined,
    missed: reached ? undefined : asked || late || undefined,
  };
}
