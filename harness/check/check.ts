// Boots a user's kernel unmodified, and audits what its CPUs hold.

import type { Capture } from '../../gdt/capture.ts';
import { InputError, inFile } from '../../gdt/errors.ts';
import { LinearMemory, type PhysicalMemory } from '../../gdt/memory/paging.ts';
import { type Fault, linearIp } from '../../gdt/moment.ts';
import { fitting, hex, parseNumber } from '../../gdt/numbers.ts';
import { removeFolder, scratchFolder } from '../../host/lifetime.ts';
import { abortable } from '../../host/waiting.ts';
import { prepareMedium } from '../../images/media.ts';
import type { Elf } from '../../inputs/elf.ts';
import { type Firmware, type Kernel, LANDMARK_BYTES, recognise } from '../../inputs/kernel.ts';
import { findSymbol, symbolAt } from '../../inputs/symbols.ts';
import { BochsGuest } from '../engines/bochs/guest.ts';
import { requireBochs } from '../engines/bochs/machine.ts';
import { checkMachineOptions, engineOf, type Guest, type GuestOptions } from '../engines/machine.ts';
import { checkQemuArguments } from '../engines/qemu/arguments.ts';
import { QemuGuest } from '../engines/qemu/guest.ts';
import { requireQemu } from '../engines/qemu/process.ts';
import { Serial } from '../engines/serial.ts';
import { checkJudgeOptions, type JudgeOptions, type Result } from '../report/result.ts';
import { collect } from './collect.ts';
import { type RegressionOptions, regression } from './regression.ts';
import { type Stops, Watcher } from './watch.ts';

export interface CheckOptions extends GuestOptions, JudgeOptions, RegressionOptions {
  /** Look when the kernel reaches this symbol or linear address. */
  readonly until?: string | bigint | number;
  /** Look when the first serial port shows this text. */
  readonly untilSerial?: string;
  /** Look after so many seconds. */
  readonly after?: number;
  /** The ELF file with the kernel's symbols, where the image is a disk or a CD. */
  readonly symbols?: string;
  /** By default, what the image needs. */
  readonly firmware?: Firmware;
  readonly onProgress?: (seconds: number, serial: string) => void;
}

const DEFAULT_SECONDS = 30;

export async function check(path: string, options: CheckOptions = {}): Promise<Result> {
  checkOptions(options);
  const kernel = recognise(path, options.symbols, options.firmware);
  const stops = stopsOf(kernel, options);
  const conclude = await regression(options);
  const serial = new Serial(options.untilSerial);
  let { capture, runaway } = await observe(kernel, serial, stops, options);
  const { fault, stop } = capture;
  if (runaway && fault) {
    // The nested handlers have run over memory. A second run stops just before the first exception, with all of it intact.
    const until = {
      name: 'the fault',
      address: linearIp(fault.registers),
      bytes: new Uint8Array(),
      state: fault.registers,
    };
    const again = await observe(kernel, new Serial(), { until, timeout: stops.timeout }, options, fault);
    if (again.capture.stop?.kind === 'breakpoint') capture = { ...again.capture, stop };
  }
  return {
    ...conclude(path, capture),
    engine: engineOf(options),
    serial: serial.text,
  };
}

/** One run. `coming` is a fault that an earlier run has shown to follow the stop. */
async function observe(
  kernel: Kernel,
  serial: Serial,
  stops: Stops,
  options: CheckOptions,
  coming?: Fault,
): Promise<{ capture: Capture; runaway?: boolean }> {
  const guest = await startGuest(kernel, serial, options);
  try {
    return await abortable(
      options.signal,
      () => guest.close(),
      async () => {
        const watched = await new Watcher(guest, kernel, serial, stops).watch(options.onProgress);
        const { stop, fault = coming, origins } = watched;
        const aborted = fault !== undefined && guest.aborted;
        const { cpus, memory } = aborted
          ? { cpus: [{ index: 0, registers: fault.registers }], memory: undefined }
          : await collect(guest, origins, kernel.elf, fault);
        const capture = { cpus, stop, fault: fault && (await detailed(fault, kernel.elf, memory)) };
        return { capture, runaway: !aborted && guest.runaway !== undefined };
      },
    );
  } finally {
    await guest.close();
  }
}

function checkOptions(options: CheckOptions): void {
  const { smp = 1, memory = 1, after = 0, untilSerial, firmware = 'bios', engine, qemuArgs = [] } = options;
  checkMachineOptions(options);
  checkJudgeOptions(options);
  checkQemuArguments(qemuArgs);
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
  { elf, path }: Kernel,
  { until, untilSerial, after, timeout = DEFAULT_SECONDS + (after ?? 0), symbols }: CheckOptions,
): Stops {
  const stops = { untilSerial, after, timeout };
  if (until === undefined) return stops;
  const number = typeof until === 'string' ? parseNumber(until) : until;
  if (number !== undefined)
    return { ...stops, until: { name: hex(number), address: fitting('--until', number, 64), bytes: new Uint8Array() } };
  if (!elf) throw new InputError(`${path}: --until ${until} needs symbols; name the kernel's ELF file with --symbols`);
  try {
    const { address } = findSymbol(elf.labels, String(until));
    return { ...stops, until: { name: String(until), address, bytes: elf.contents(address, LANDMARK_BYTES) } };
  } catch (error) {
    throw inFile(symbols ?? path, error);
  }
}

async function startGuest(kernel: Kernel, serial: Serial, options: CheckOptions): Promise<Guest> {
  if (options.engine === 'bochs') requireBochs();
  else requireQemu(options);
  const folder = scratchFolder();
  try {
    const medium = await prepareMedium(kernel, folder, options);
    options.signal?.throwIfAborted();
    return options.engine === 'bochs'
      ? await BochsGuest.start(folder, medium, serial, options)
      : await QemuGuest.start(folder, medium, kernel.firmware, serial, options);
  } catch (error) {
    removeFolder(folder);
    throw error;
  }
}

/** The fault with its symbol and its instruction. */
export async function detailed(fault: Fault, elf?: Elf, memory?: PhysicalMemory): Promise<Fault> {
  const { registers } = fault;
  const instruction =
    memory &&
    (await (
      await import('../../gdt/memory/instruction.ts')
    ).decodeInstruction(registers, new LinearMemory(memory, registers)));
  return { ...fault, instruction, symbol: symbolAt(elf?.labels ?? [], linearIp(registers)) };
}
