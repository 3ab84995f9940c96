// Boots a user's kernel unmodified, and audits what its CPUs hold.

import { InputError, inFile } from '../../errors/errors.ts';
import { listOf } from '../../images/media.ts';
import { openElf } from '../../inputs/elf.ts';
import { CODE_SAMPLE_BYTES, type Firmware, type Kernel, recognise } from '../../inputs/kernel.ts';
import { findSymbol } from '../../inputs/symbols/lookup.ts';
import { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { checkJudgeOptions, type JudgeOptions, type Result } from '../../report/result.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { fitting, hex, parseNumber } from '../../x86/numbers.ts';
import { linearIp } from '../../x86/registers.ts';
import { checkMachineOptions, engineOf, type GuestOptions } from '../engines/machine.ts';
import { allowsOwnClock, checkQemuArguments, cpuCount } from '../engines/qemu/arguments.ts';
import { BochsCrossCheck } from '../recording/bochs-cross-check.ts';
import { type Launcher, type RecordedRun, type RunPlan, record } from '../recording/record.ts';
import { awaitsStop, type Stops } from '../recording/wait-for-stop.ts';
import { proved } from '../replay/prove.ts';
import { withSourceLines } from './add-source-lines.ts';
import { type RegressionOptions, regression } from './regression.ts';

export interface CheckOptions extends GuestOptions, JudgeOptions, RegressionOptions {
  /** Look when the kernel reaches this symbol or linear address. */
  readonly until?: string | bigint | number;
  /** Look when the first serial port shows this text. */
  readonly untilSerial?: string;
  /** Look after so many seconds. */
  readonly after?: number;
  /** The ELF file with the kernel's symbols, where the image is a disk or a CD. Of several, the kernel's is the last. */
  readonly symbols?: string | readonly string[];
  /** By default, what the image needs. */
  readonly firmware?: Firmware;
  /** Functions, or addresses of instructions, whose exceptions are meant. */
  readonly allowFault?: readonly string[];
  /** With false, only the last state is judged. */
  readonly history?: boolean;
  /** Run again with each fix made in the guest. */
  readonly prove?: boolean;
  readonly onProgress?: (seconds: number, serial: string) => void;
}

const DEFAULT_SECONDS = 30;
const SECOND_RUN_SECONDS = 3;

export async function check(path: string, options: CheckOptions = {}): Promise<Result> {
  checkOptions(options);
  checkQemuArguments(options.qemuArgs ?? []);
  return examine(path, recognise(path, listOf(options.symbols).at(-1), options.firmware), options);
}

/** What a run of somebody else's command line has besides. */
export interface Hosting extends Pick<Stops, 'keepRunning' | 'now'> {
  readonly launcher: Launcher;
  readonly allowsOwnClock: boolean;
  readonly unchecked: readonly Unchecked[];
}

export async function examine(path: string, kernel: Kernel, options: CheckOptions, hosting?: Hosting): Promise<Result> {
  const symbols = listOf(options.symbols);
  const others = symbols.slice(0, -1).map((file) => new SymbolMap(openElf(file), file));
  const symbolMap = new SymbolMap(kernel.elf, symbols.at(-1) ?? kernel.path, others);
  const { launcher, keepRunning, now, unchecked = [] } = hosting ?? {};
  const stops = { ...stopsOf(path, symbolMap, options), keepRunning, now };
  const allows = symbolMap.within(options.allowFault ?? [], '--allow-fault', symbols.at(-1) ?? path);
  const conclude = await regression(options);
  const { history = true, onProgress } = options;
  const hasOwnClock = hosting?.allowsOwnClock ?? allowsOwnClock(options);
  const plan: RunPlan = {
    kernel,
    symbolMap,
    allows,
    stops,
    machine: options,
    history,
    checksAccesses: options.engine === undefined,
    ownClock: !awaitsStop(stops) && hasOwnClock && (options.engine === 'bochs' || cpuCount(options) === 1),
    launcher,
    onProgress,
  };
  const crossCheck = new BochsCrossCheck(plan);
  try {
    const first = await record(plan);
    const recorded = launcher ? first : await withWholePause(plan, await withFirstFault(plan, first));
    const joined = await crossCheck.join(recorded);
    const capture = { ...joined, unchecked: [...unchecked, ...(joined.unchecked ?? [])] };
    await crossCheck.close();
    const result = { ...conclude(path, capture), engine: engineOf(options), serial: recorded.serial };
    return await withSourceLines(
      options.prove ? await proved(result, plan, options.ignore) : result,
      symbolMap,
      options.signal,
    );
  } finally {
    await crossCheck.close();
  }
}

/** Nested handlers have run over memory. A second run stops just before the first exception, with all of it intact. */
async function withFirstFault(plan: RunPlan, first: RecordedRun): Promise<RecordedRun> {
  const { fault } = first.capture;
  if (!first.isOverrun || !fault) return first;
  const until = {
    name: 'the fault',
    address: linearIp(fault.registers),
    bytes: new Uint8Array(),
    state: fault.registers,
  };
  const stops = { until, timeout: plan.stops.timeout };
  const { capture } = await record({ ...plan, stops, history: false, coming: fault });
  return capture.stop?.kind === 'breakpoint'
    ? { ...first, capture: { ...first.capture, cpus: capture.cpus, fault: capture.fault } }
    : first;
}

/**
 * On its own clock QEMU runs several CPUs by turns, which not every kernel survives. So they run side by side, and an
 * idle kernel runs once more for what follows a pause. That run counts if it gets as far.
 */
async function withWholePause(plan: RunPlan, first: RecordedRun): Promise<RecordedRun> {
  const { capture, rest, seconds } = first;
  if (plan.ownClock || rest?.onlySeconds === undefined || capture.fault || !allowsOwnClock(plan.machine)) return first;
  const stops = { timeout: Math.min(plan.stops.timeout, 2 * seconds + SECOND_RUN_SECONDS) };
  const second = await record({ ...plan, stops, ownClock: true });
  const gotAsFar = second.capture.cpus.length >= capture.cpus.length && second.capture.stop?.kind !== 'timeout';
  return gotAsFar && (second.capture.history?.length ?? 0) >= (capture.history?.length ?? 0) / 2 ? second : first;
}

export function checkOptions(options: CheckOptions): void {
  const { smp = 1, memory = 1, after = 0, untilSerial, firmware = 'bios', engine, qemuArgs = [] } = options;
  checkMachineOptions(options);
  checkJudgeOptions(options);
  const most = engine === 'bochs' ? 8 : 255;
  if (!Number.isInteger(smp) || smp < 1 || smp > most)
    throw new InputError(`--smp is a number of CPUs from 1 to ${most}, not ${smp}`);
  if (!Number.isInteger(memory) || memory < 1) throw new InputError(`--memory is a whole number of MiB, not ${memory}`);
  if (!(after >= 0 && after <= 86_400))
    throw new InputError(`--after is a number of seconds up to 86400, not ${after}`);
  if (untilSerial === '' || (untilSerial?.length ?? 0) > 4096)
    throw new InputError('--until-serial needs a text of 1 to 4096 characters');
  if (firmware !== 'bios' && firmware !== 'uefi') throw new InputError('--firmware is "bios" or "uefi"');
  if (engine === 'bochs' && smp > 1 && options.until !== undefined)
    throw new InputError(
      'with several CPUs Bochs runs past some breakpoints, so use --until-serial or --after in place of --until',
    );
  if (engine === 'bochs' && qemuArgs.length > 0)
    throw new InputError('the arguments after -- are for QEMU, and the engine is Bochs');
}

function stopsOf(
  path: string,
  symbolMap: SymbolMap,
  { until, untilSerial, after, timeout = DEFAULT_SECONDS + (after ?? 0) }: CheckOptions,
): Stops {
  const stops = { untilSerial, after, timeout };
  if (until === undefined) return stops;
  const number = typeof until === 'string' ? parseNumber(until) : until;
  if (number !== undefined)
    return { ...stops, until: { name: hex(number), address: fitting('--until', number, 64), bytes: new Uint8Array() } };
  const { elf, path: file = path } = symbolMap.naming(String(until));
  if (!elf) throw new InputError(`${path}: --until ${until} needs symbols; name the kernel's ELF file with --symbols`);
  try {
    const { address } = findSymbol(elf.labels, String(until));
    return { ...stops, until: { name: String(until), address, bytes: elf.contents(address, CODE_SAMPLE_BYTES) } };
  } catch (error) {
    throw inFile(file, error);
  }
}
