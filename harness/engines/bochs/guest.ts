// A user's kernel in Bochs. The debugger can look only while the guest stands still, so it runs in slices.

import { chmodSync, constants, copyFileSync, realpathSync, statSync, truncateSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { type Fault, linearIp, type Msrs } from '../../../gdt/moment.ts';
import { hex, range } from '../../../gdt/numbers.ts';
import { scratchFolder } from '../../../host/lifetime.ts';
import { namedPipe } from '../../../host/pipe.ts';
import { required } from '../../../host/programs.ts';
import type { Medium } from '../../../images/media.ts';
import { DEFAULT_MEMORY, type Guest, type GuestEvent, type GuestOptions } from '../machine.ts';
import type { Serial } from '../serial.ts';
import { parseIncidents } from './debugger-text.ts';
import { BochsMachine } from './machine.ts';

const LOOP = 24;
const ECHO_MS = 2000;
const RESET_VECTOR = 0xffff_fff0n;
const CYLINDER = 16 * 63 * 512;

export class BochsGuest extends BochsMachine implements Guest {
  readonly aborted = false;
  private readonly breakpoints = new Map<bigint, string>();
  private replay?: BochsMachine;

  static async start(folder: string, medium: Medium, serial: Serial, options: GuestOptions): Promise<BochsGuest> {
    const settings = settingsFor(folder, medium, options);
    return new BochsGuest(folder, settings, await namedPipe(folder, 'serial', options.signal), serial, options);
  }

  private constructor(
    folder: string,
    private readonly settings: readonly string[],
    private readonly port: Socket,
    private readonly serial: Serial,
    private readonly options: GuestOptions,
  ) {
    super(folder, [...settings, 'com1: enabled=1, mode=file, dev=serial'], options.smp ?? 1, true);
    this.port.on('data', (bytes: Buffer) => {
      serial.add(bytes);
      this.process.changes.notify();
    });
  }

  /** Several CPUs take turns of five instructions, and the debugger looks for no breakpoint at the end of a turn. */
  get missesBreakpoints(): boolean {
    return (this.options.smp ?? 1) > 1;
  }

  async advance(ms: number): Promise<GuestEvent> {
    const { changes } = this.process;
    await this.monitor('ptime');
    const request = this.send('c');
    await changes.until(() => request.answer ?? (this.serial.matched || undefined), ms);
    // An interrupt that comes while the debugger reads the command can lose the end of the line.
    await changes.until(() => request.answer ?? (this.hasEchoed || undefined), ECHO_MS);
    // An interrupt that comes before the guest runs is lost, so it is repeated.
    for (let tries = 0; request.answer === undefined; tries++) {
      if (tries === 100) throw this.process.error('Bochs did not stop when it was interrupted');
      this.process.interrupt();
      await changes.until(() => request.answer, 100);
    }
    if (this.hasTripleFault) return 'triple-fault';
    if (/ACPI control: soft power off|Shutdown port/.test(this.log.text)) return 'power-off';
    const all = await this.registers();
    if (/Breakpoint \d+, /.test(request.answer) && all.some((cpu) => linearIp(cpu) === RESET_VECTOR)) return 'reset';
    if (all.some((cpu) => !cpu.halted && this.breakpoints.has(linearIp(cpu)))) return 'breakpoint';
    if (!this.breakpoints.has(RESET_VECTOR)) await this.setBreakpoint(RESET_VECTOR, true);
    return this.serial.matched ? 'serial' : 'running';
  }

  async pause(): Promise<undefined> {
    return undefined;
  }

  async setBreakpoint(address: bigint, on: boolean): Promise<void> {
    if (on) await this.monitor(`lb ${hex(address)}`);
    const numbers = [...(await this.monitor('info break')).matchAll(/^\s*(\d+) lbreakpoint.* (0x[\da-f]+)/gm)];
    const number = numbers.find(([, , at = '']) => BigInt(at) === address)?.[1] ?? '';
    if (on) this.breakpoints.set(address, number);
    else if (this.breakpoints.delete(address)) await this.monitor(`d ${number}`);
  }

  crash(): Promise<Fault> {
    return this.tripleFault();
  }

  isLooping(): boolean {
    const incidents = parseIncidents(this.log.text).slice(-LOOP);
    // Nothing else runs between them, so they come at an even pace.
    const keys = incidents
      .slice(1)
      .map(
        ({ tick, chain }, index) =>
          `${tick - (incidents[index]?.tick ?? 0n)} ${chain[0]?.vector} ${chain[0]?.errorCode} ${chain[0]?.cr2}`,
      );
    return incidents.length === LOOP && new Set(keys).size === 1;
  }

  /** The log has no registers. But every run is the same, so a second one can stop just before the exception. */
  async exceptions(): Promise<Fault[]> {
    const incident = parseIncidents(this.log.marked).at(-1);
    if (!incident || this.hasTripleFault) return [];
    const { tick, cpu, chain, interrupt, reason } = incident;
    this.replay = new BochsMachine(
      scratchFolder(),
      [...this.settings, 'com1: enabled=1, mode=null'],
      this.options.smp ?? 1,
      false,
    );
    try {
      await this.replay.monitor(`sba ${tick}`);
      await this.replay.monitor('c', 2 * (this.options.timeout ?? 60));
      const registers = (await this.replay.registers())[cpu];
      return registers ? [{ end: 'handler', cpu, chain, interrupt, registers, engineSays: reason }] : [];
    } finally {
      await this.replay.close();
    }
  }

  async msrs(): Promise<Msrs[]> {
    const read = async (cpu: number, name: string): Promise<bigint> =>
      BigInt(/= (0x[\da-f]+)/.exec(await this.monitor(`show "cpu${cpu}.MSR.${name}"`))?.[1] ?? 0);
    return Promise.all(
      range(this.options.smp ?? 1).map(async (cpu) => ({
        star: await read(cpu, 'star'),
        sysenterCs: Number((await read(cpu, 'sysenter_cs_msr')) & 0xffffn),
      })),
    );
  }

  override async close(): Promise<void> {
    this.port.destroy();
    await Promise.all([this.replay?.close(), super.close()]);
  }
}

function settingsFor(
  folder: string,
  { kind, file, floppy }: Medium,
  { memory = DEFAULT_MEMORY }: GuestOptions,
): string[] {
  const megs = `memory: guest=${memory}, host=${Math.min(memory, 2048)}`;
  const vga = `vgaromimage: file=${required('bochs-vga')}`;
  if (kind === 'rom') return [megs, vga, `romimage: file=${file}`];
  const common = [megs, vga, `romimage: file=${required('bochs-bios')}, options=fastboot`];
  if (kind === 'cd') return [...common, `ata0-master: type=cdrom, path=${file}, status=inserted`, 'boot: cdrom'];
  // Bochs takes only whole cylinders. In volatile mode the guest's writes are gone for a second run.
  const disk = join(folder, 'disk');
  copyFileSync(realpathSync(file), disk, constants.COPYFILE_FICLONE);
  chmodSync(disk, 0o600);
  const cylinders = Math.ceil(statSync(disk).size / CYLINDER);
  truncateSync(disk, cylinders * CYLINDER);
  return [
    ...common,
    `ata0-master: type=disk, path=${disk}, mode=volatile, cylinders=${cylinders}, heads=16, spt=63`,
    ...(floppy ? [`floppya: image=${file}, status=inserted, write_protected=1`] : []),
    `boot: ${floppy === 'first' ? 'floppy' : 'disk'}`,
  ];
}
