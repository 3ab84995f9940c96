// The options of `check` and `run`. This is the one place that checks them and fills in their defaults.

import { WAITS, type Waits } from '../../capture/history/waits.ts';
import { InputError, inFile } from '../../errors/errors.ts';
import { openElf } from '../../inputs/elf.ts';
import type { CodeAddress, Firmware, Kernel } from '../../inputs/kernel.ts';
import { CODE_SAMPLE_BYTES } from '../../inputs/kernel.ts';
import { listOf } from '../../inputs/list-of.ts';
import { findSymbol } from '../../inputs/symbols/lookup.ts';
import { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import type { TableInput } from '../../inputs/table-input.ts';
import type { JudgeOptions } from '../../report/result.ts';
import { checkJudgeOptions, resultOf } from '../../report/result.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { fitting, hex, parseNumber } from '../../x86/numbers.ts';
import type { GuestOptions } from '../engines/machine.ts';
import { checkMachineOptions } from '../engines/machine.ts';
import { allowsOwnClock, cpuCount } from '../engines/qemu/command-line/machine-config.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { parseArguments } from '../engines/qemu/command-line/syntax.ts';
import type { Launcher, RunPlan, Stops } from '../recording/run-plan.ts';
import { awaitsStop } from '../recording/run-plan.ts';
import type { RegressionOptions } from './regression.ts';

export interface CheckOptions extends GuestOptions, JudgeOptions, RegressionOptions {
  /** Look when the kernel reaches this symbol or linear address. */
  readonly until?: string | bigint | number;
  /** Look when the first serial port shows this text or pattern. */
  readonly untilSerial?: string | RegExp;
  /** For a program with no boot code: the table that gdtlab's stub loads before it calls the program. */
  readonly table?: TableInput;
  /** Where a flat program is linked. By default 0x100000. */
  readonly loadAddress?: bigint | number;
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
  /** With false, a kernel that fails is not run again to trace its bad value. */
  readonly origin?: boolean;
  /** Run again with each fix made in the guest. */
  readonly prove?: boolean;
  /** The run passes only if the guest ends QEMU with this status. */
  readonly successCode?: number;
  /** The run fails if this matches on a serial port, on port 0xe9 or on the text screen. A string is a regular expression. */
  readonly failOn?: string | RegExp;
  /** @internal */
  readonly waits?: Partial<Waits>;
  /** During the work that follows the first run, `doing` says what that is. */
  readonly onProgress?: (seconds: number, serial: string, doing?: string) => void;
}

/** What a run of somebody else's command line has besides. */
export interface Hosting extends Pick<Stops, 'keepRunning' | 'input'> {
  readonly launcher: Launcher;
  /** Ends the second runs. The first is the command's to end. */
  readonly interrupt?: AbortSignal;
  readonly allowsOwnClock: boolean;
  readonly qemuArguments: readonly Argument[];
  readonly unchecked: readonly Unchecked[];
}

export const DEFAULT_SECONDS = 30;
const DEFAULT_MEMORY = 256;

export function planOf(path: string, kernel: Kernel, options: CheckOptions, hosting?: Hosting): RunPlan {
  const {
    engine,
    accel = 'tcg',
    append,
    smp = 1,
    memory = DEFAULT_MEMORY,
    history = true,
    signal,
    onProgress,
  } = options;
  const symbols = listOf(options.symbols);
  const others = symbols.slice(0, -1).map((file) => new SymbolMap(openElf(file), file));
  const symbolMap = new SymbolMap(kernel.elf, symbols.at(-1) ?? kernel.elfPath ?? kernel.path, others);
  const { launcher, keepRunning, input, qemuArguments = parseArguments(options.qemuArgs ?? []) } = hosting ?? {};
  const isDefaultTimeout = options.timeout === undefined;
  const asked = stopsOf(path, symbolMap, options);
  const timeout = keepRunning && isDefaultTimeout ? Number.POSITIVE_INFINITY : asked.timeout;
  const stops = { ...asked, timeout, isDefaultTimeout, keepRunning, input };
  // A command may boot many kernels, and only some of them have the symbol.
  const allowed = (options.allowFault ?? []).filter(
    (name) => !hosting || parseNumber(String(name)) !== undefined || symbolMap.has(name),
  );
  const cpus = cpuCount(qemuArguments) ?? smp;
  const mayHaveOwnClock = accel !== 'kvm' && allowsOwnClock(qemuArguments) && hosting?.allowsOwnClock !== false;
  return {
    kernel,
    symbolMap,
    allows: symbolMap.within(allowed, '--allow-fault', symbols.at(-1) ?? path),
    stops,
    machine: {
      engine: engine ?? 'qemu',
      accel,
      append,
      initrd: listOf(options.initrd),
      cpus,
      memory,
      qemuArguments,
      timeout: asked.timeout,
      signal,
    },
    history,
    waits: { ...WAITS, ...options.waits },
    checksAccesses: engine === undefined,
    ownClock: mayHaveOwnClock && !awaitsStop(stops) && (engine === 'bochs' || cpus === 1),
    failOn: patternOf(options.failOn),
    successCode: options.successCode,
    fails: (capture) => !resultOf('check', path, capture, options).ok,
    starter: launcher,
    launcher,
    onProgress,
  };
}

/** ^ and $ match at each line. */
export function patternOf(pattern?: string | RegExp): RegExp | undefined {
  if (pattern === undefined) return undefined;
  let compiled: RegExp;
  try {
    compiled = new RegExp(pattern, `${pattern instanceof RegExp ? pattern.flags.replace(/[gym]/g, '') : ''}m`);
  } catch (error) {
    throw new InputError(`--fail-on needs a regular expression: ${(error as Error).message}`);
  }
  if (String(pattern) === '') throw new InputError('--fail-on needs a pattern that is not empty');
  return compiled;
}

export function checkOptions(options: CheckOptions): void {
  const { smp = 1, memory = 1, after = 0, untilSerial, firmware = 'bios', engine, qemuArgs = [] } = options;
  checkMachineOptions(options);
  checkJudgeOptions(options);
  patternOf(options.failOn);
  const { successCode = 0 } = options;
  if (!Number.isInteger(successCode) || successCode < 0 || successCode > 255)
    throw new InputError(`--success-code is an exit status from 0 to 255, not ${successCode}`);
  const most = engine === 'bochs' ? 8 : 255;
  if (!Number.isInteger(smp) || smp < 1 || smp > most)
    throw new InputError(`--smp is a number of CPUs from 1 to ${most}, not ${smp}`);
  if (!Number.isInteger(memory) || memory < 1) throw new InputError(`--memory is a whole number of MiB, not ${memory}`);
  if (!(after >= 0 && after <= 86_400))
    throw new InputError(`--after is a number of seconds up to 86400, not ${after}`);
  if (typeof untilSerial === 'string' && (untilSerial === '' || untilSerial.length > 4096))
    throw new InputError('--until-serial needs a text of 1 to 4096 characters');
  if (options.loadAddress !== undefined && options.table === undefined)
    throw new InputError('--load-address is for a flat program with --table');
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
  return until === undefined ? stops : { ...stops, until: locationOf(path, symbolMap, until, '--until') };
}

/** A symbol or a linear address, with the bytes that the kernel's file has there. `asker` names the flag or the call in errors. */
export function locationOf(
  path: string,
  symbolMap: SymbolMap,
  place: string | bigint | number,
  asker: string,
): CodeAddress & { readonly name: string } {
  const number = typeof place === 'string' ? parseNumber(place) : place;
  if (number !== undefined) return { address: fitting(asker, number, 64), name: hex(number), bytes: new Uint8Array() };
  const owner = symbolMap.naming(String(place));
  const { elf, path: file = path } = owner;
  if (!elf) throw new InputError(`${path}: ${asker} ${place} needs symbols; name the kernel's ELF file with --symbols`);
  try {
    const { address } = findSymbol(owner.linkedLabels, String(place));
    return { name: String(place), address: owner.moved(address), bytes: elf.contents(address, CODE_SAMPLE_BYTES) };
  } catch (error) {
    throw inFile(file, error);
  }
}
