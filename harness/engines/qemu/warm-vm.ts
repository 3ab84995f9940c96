// A QEMU that stays running. Each program goes straight into its memory, and really runs from a reset.

import { closeSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import type { Fault } from '../../../capture/cpu-state.ts';
import { faultAt, parseAbort, parseEpisodes } from '../../../capture/logs/qemu-log.ts';
import { scratchFolder } from '../../../host/scratch.ts';
import { sharedMemory } from '../../../host/shared-memory.ts';
import type { Program } from '../../../images/stub/program.ts';
import type { Registers } from '../../../x86/registers.ts';
import type { MachineOptions, StubVm } from '../machine.ts';
import { QemuMachine } from './clients/monitor.ts';
import { LOW_END } from './clients/ram.ts';
import { type Qemu, requireQemu, startQemu } from './process.ts';

const MEGABYTES = 32;
/** With no devices to set up, it starts and resets sooner than a PC. */
const BARE_MACHINE = 'microvm,acpi=off,pit=off,pic=off,rtc=off,isa-serial=off';
/** As in asm/resident.asm. */
const [MAILBOX, CRASHED] = [0x1000, '!'];
/** The monitor is QEMU's descriptor 3, and the signal 4. */
const AFTER_CHANNELS = 5;

export class WarmVm extends QemuMachine implements StubVm {
  /** Whether QEMU ended before it was closed. */
  died = false;
  private signals = '';
  private state: 'new' | 'running' | 'frozen' | 'closed' = 'new';

  static start(rom: Uint8Array, options: MachineOptions): WarmVm {
    requireQemu(options);
    const folder = scratchFolder();
    writeFileSync(join(folder, 'resident.rom'), rom);
    const ram = sharedMemory(folder, MEGABYTES << 20);
    const memory = [
      '-machine',
      `${options.accel === 'kvm' ? 'pc' : BARE_MACHINE},memory-backend=ram`,
      '-object',
      `memory-backend-file,id=ram,size=${MEGABYTES}M,mem-path=${ram.path(AFTER_CHANNELS)},share=on`,
    ];
    const qemu = startQemu(
      folder,
      options,
      ['signal'],
      [...memory, '-bios', 'resident.rom', '-device', 'isa-debugcon,chardev=signal'],
      { inherits: ram.descriptor },
    );
    return new WarmVm(qemu, folder, ram.descriptor, options.accel !== 'kvm');
  }

  private constructor(
    private readonly qemu: Qemu,
    folder: string,
    private readonly ram: number,
    private readonly logs: boolean,
  ) {
    super(qemu.qmp, folder);
    qemu.process.channel(4).on('data', (bytes: Buffer) => {
      this.signals = (this.signals + bytes.toString('latin1')).slice(-16);
      qemu.process.changes.notify();
    });
  }

  get alive(): boolean {
    return !this.qemu.process.ended && this.state !== 'closed';
  }

  hold(held: boolean): void {
    this.qemu.process.hold(held);
  }

  run(program: Program, seconds: number): Promise<Fault | undefined> {
    return this.runSecond(undefined, program, seconds);
  }

  async runSecond(first: Program | undefined, program: Program, seconds: number): Promise<Fault | undefined> {
    const { process, ready } = this.qemu;
    await ready;
    try {
      if (this.state === 'frozen')
        await Promise.all([this.qmp.execute('set-action', { reboot: 'reset' }), this.monitor('log none')]);
      await this.restart(first ? [first, program] : [program]);
      const signal = await process.changes.until(() => this.signals.at(-1), seconds * 1000);
      if (!signal) throw process.error(`the guest neither halted nor faulted within ${seconds} s`);
      return signal === CRASHED ? await this.runToFault(program, seconds) : undefined;
    } catch (error) {
      const aborted = process.ended && parseAbort(process.output.text);
      if (aborted) return aborted;
      throw error;
    }
  }

  /** The signal comes one instruction before the halt. */
  override async registers(): Promise<Registers[]> {
    let all = await super.registers(0);
    for (let tries = 0; this.state === 'running' && !all[0]?.halted && tries < 1000; tries++)
      all = await super.registers(0);
    return all;
  }

  /** The monitor would give the same, and takes a turn of its loop for each byte of the command. */
  override async readPhysical(address: bigint, length: number): Promise<Uint8Array> {
    const isRam = address >= 0n && address + BigInt(length) <= LOW_END && this.state !== 'closed';
    return isRam ? this.results(Number(address), length) : super.readPhysical(address, length);
  }

  async results(address: number, length: number): Promise<Uint8Array> {
    const bytes = Buffer.allocUnsafe(length);
    readSync(this.ram, bytes, 0, length, address);
    return bytes;
  }

  async close(): Promise<void> {
    if (this.state !== 'closed') {
      this.died = this.qemu.process.ended;
      closeSync(this.ram);
    }
    this.state = 'closed';
    await this.qemu.process.close();
  }

  private load(programs: readonly Program[]): void {
    if (this.state === 'closed') throw this.qemu.process.error('QEMU was closed');
    for (const { chunks } of programs)
      for (const { address, bytes } of chunks) writeSync(this.ram, bytes, 0, bytes.length, address);
    writeSync(this.ram, Uint32Array.of(programs[0]?.origin ?? 0, programs[1]?.origin ?? 0), 0, 8, MAILBOX);
    this.signals = '';
    this.qmp.events = [];
  }

  private async restart(programs: readonly Program[]): Promise<void> {
    this.load(programs);
    const before = this.state;
    this.state = 'running';
    if (before === 'frozen') await this.reset();
    await this.qmp.execute(before === 'running' ? 'system_reset' : 'cont');
  }

  /** A reset is only a request, and `cont` must not overtake it. */
  private async reset(): Promise<void> {
    const { process } = this.qemu;
    await this.qmp.execute('system_reset');
    if (!(await process.changes.until(() => this.qmp.take('RESET'), this.qmp.seconds * 1000)))
      throw process.error('QEMU did not reset');
  }

  /** A triple fault has reset the machine. The same run again, with the log on and no reset, shows where and why. */
  private async runToFault(program: Program, seconds: number): Promise<Fault> {
    const { process } = this.qemu;
    await this.qmp.execute('stop');
    this.load([program]);
    this.state = 'frozen';
    await this.reset();
    process.output.clear();
    await Promise.all([
      this.qmp.execute('set-action', { reboot: 'shutdown', shutdown: 'pause' }),
      this.monitor('log int,cpu_reset'),
      this.qmp.execute('cont'),
    ]);
    const frozen = (): true | undefined =>
      (this.qmp.events.some(({ event }) => event === 'STOP') &&
        (!this.logs || process.output.text.includes('Triple fault'))) ||
      undefined;
    if (!(await process.changes.until(frozen, seconds * 1000)))
      throw process.error('the guest crashed once, and did not crash when it ran again');
    const [registers] = (await this.registers()) as [Registers];
    const episodes = parseEpisodes(process.output.text);
    return (
      faultAt(episodes, episodes.length - 1, 'triple-fault', registers) ?? {
        end: 'triple-fault',
        cpu: 0,
        chain: [],
        registers,
      }
    );
  }
}
