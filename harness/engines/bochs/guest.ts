// A user's kernel in Bochs. The debugger can look only while the guest stands still, so it runs in slices.

import type { Socket } from 'node:net';
import type { Fault } from '../../../capture/cpu-state.ts';
import { namedPipe } from '../../../host/pipe.ts';
import { FairClock } from '../../../host/process-info.ts';
import { scratchFolder } from '../../../host/scratch.ts';
import type { Medium } from '../../../images/media.ts';
import { hex, range } from '../../../x86/numbers.ts';
import { linearIp, type Msrs } from '../../../x86/registers.ts';
import type { Guest, GuestEditor, GuestEvent, GuestSettings, Recording } from '../machine.ts';
import type { Serial } from '../serial.ts';
import { parseIncidents } from './debugger-text.ts';
import { BochsMachine, SPEED } from './machine.ts';
import { ExceptionReplay } from './replay.ts';
import { settingsFor } from './settings.ts';

const LOOP = 24;
const ECHO_MS = 2000;
/** At 50 baud, the lowest usual rate, a full FIFO takes about four of the guest's seconds to send. */
const DRAIN = { sliceMs: 20, mostSeconds: 5 } as const;
const POWER_OFF = /(\d{11,})\w\[.*(ACPI control: soft power off|Shutdown port)/;
/** In the BIOS data area: the offsets of the buffer's head and tail, and then its first character and scan code. */
const KEYBOARD_BUFFER = 0x41an;
const RESET_VECTOR = 0xffff_fff0n;
/** Bochs counts through the time that a guest sleeps, so a slow CPU gets through a pause sooner. */
const SLOW = 8_000_000;

export class BochsGuest extends BochsMachine implements Guest {
  readonly aborted = false;
  readonly clock: FairClock;
  private readonly breakpoints = new Map<bigint, string>();
  private readonly replay: ExceptionReplay;
  private readonly speed: number;
  private beforeEnd?: BochsMachine;

  static async start(
    folder: string,
    medium: Medium,
    serial: Serial,
    options: GuestSettings,
    recording: Recording,
  ): Promise<BochsGuest> {
    const settings = settingsFor(folder, medium, options);
    return new BochsGuest(
      folder,
      settings,
      await namedPipe(folder, 'serial', options.signal),
      serial,
      options,
      recording,
    );
  }

  private constructor(
    folder: string,
    settings: readonly string[],
    private readonly port: Socket,
    private readonly serial: Serial,
    private readonly options: GuestSettings,
    recording: Recording,
  ) {
    const [cpus, speed] = [options.cpus, recording.ownClock ? SLOW : SPEED];
    super(folder, [...settings, 'com1: enabled=1, mode=file, dev=serial'], cpus, true, speed);
    this.speed = speed;
    this.clock = new FairClock(() => [this.process.pid]);
    const again = (): BochsMachine =>
      new BochsMachine(scratchFolder(), [...settings, 'com1: enabled=1, mode=null'], cpus, false, speed);
    this.replay = new ExceptionReplay(again, recording, 2 * options.timeout);
    this.onLine = (line) => this.replay.add(line);
    if (this.showsReturns) this.send('show int');
    this.port.on('data', (bytes: Buffer) => {
      serial.add(bytes);
      this.process.changes.notify();
    });
  }

  /** Several CPUs take turns of five instructions, and the debugger looks for no breakpoint at the end of a turn. */
  get missesBreakpoints(): boolean {
    return this.options.cpus > 1;
  }

  /** `show int` does not say which CPU returns. */
  get showsReturns(): boolean {
    return !this.missesBreakpoints;
  }

  get editor(): GuestEditor {
    return {
      writePhysical: async (address, bytes) => {
        for (const [at, byte] of bytes.entries()) await this.monitor(`setpmem ${hex(address + BigInt(at))} 1 ${byte}`);
      },
      step: async () => void (await this.monitor('s')),
    };
  }

  get hasSkipped(): boolean {
    return this.replay.hasSkipped;
  }

  settle(): Promise<void> {
    return this.replay.settle();
  }

  /** The debugger has no keys, so this one goes straight into the BIOS's buffer. */
  async pressEnter(): Promise<void> {
    await this.editor.writePhysical(KEYBOARD_BUFFER, Uint8Array.of(0x1e, 0, 0x20, 0, 0x0d, 0x1c));
  }

  /** Bochs's UART sends at its baud rate, so a kernel halts before its last bytes are out. */
  async drainSerial(): Promise<void> {
    const isSending = async (): Promise<boolean> =>
      /= (0|false)\s*$/m.test(await this.monitor('show "serial.0.line_status.tsr_empty"'));
    const end = ((await this.seconds()) ?? 0) + DRAIN.mostSeconds;
    while ((await isSending()) && ((await this.seconds()) ?? end) < end)
      if ((await this.advance(DRAIN.sliceMs, false)) !== 'running') break;
  }

  async seconds(): Promise<number | undefined> {
    const ticks = /ptime: (\d+)/.exec(await this.monitor('ptime'))?.[1];
    return ticks === undefined ? undefined : Number(ticks) / this.speed;
  }

  override monitor(command: string, seconds?: number): Promise<string> {
    return this.beforeEnd ? this.beforeEnd.monitor(command, seconds) : super.monitor(command, seconds);
  }

  /** A power-off ends Bochs. The second Bochs then stops just short of it, and answers in its place. */
  async advance(ms: number, heedsSerial = true): Promise<GuestEvent> {
    if (this.beforeEnd) return 'power-off';
    try {
      return await this.runSlice(ms, heedsSerial);
    } catch (error) {
      const tick = POWER_OFF.exec(this.log.text)?.[1];
      if (tick === undefined) throw error;
      await this.replay.catchUp(false);
      this.beforeEnd = await this.replay.machineBefore(BigInt(tick));
      return 'power-off';
    }
  }

  private async runSlice(ms: number, heedsSerial: boolean): Promise<GuestEvent> {
    const { changes } = this.process;
    await this.monitor('ptime');
    const request = this.send('c');
    await changes.until(() => request.answer ?? ((heedsSerial && this.serial.matched) || undefined), ms);
    // An interrupt that comes while the debugger reads the command can lose the end of the line.
    await changes.until(() => request.answer ?? (this.hasEchoed || undefined), ECHO_MS);
    // An interrupt that comes before the guest runs is lost, so it is repeated.
    for (let tries = 0; request.answer === undefined; tries++) {
      if (tries === 100) throw this.process.error('Bochs did not stop when it was interrupted');
      this.process.interrupt();
      await changes.until(() => request.answer, 100);
    }
    await this.replay.catchUp(this.hasTripleFault);
    if (this.hasTripleFault) return 'triple-fault';
    const all = await this.registers();
    if (/Breakpoint \d+, /.test(request.answer) && all.some((cpu) => linearIp(cpu) === RESET_VECTOR)) return 'reset';
    if (all.some((cpu) => !cpu.halted && this.breakpoints.has(linearIp(cpu)))) return 'breakpoint';
    if (!this.breakpoints.has(RESET_VECTOR)) await this.setBreakpoint(RESET_VECTOR, true);
    return heedsSerial && this.serial.matched ? 'serial' : 'running';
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

  async msrs(): Promise<Msrs[] | undefined> {
    const read = async (cpu: number, name: string): Promise<string | undefined> =>
      /= (0x[\da-f]+)/.exec(await this.monitor(`show "cpu${cpu}.MSR.${name}"`))?.[1];
    const all: Msrs[] = [];
    for (const cpu of range(this.options.cpus)) {
      const [star, sysenter] = [await read(cpu, 'star'), await read(cpu, 'sysenter_cs_msr')];
      if (star === undefined || sysenter === undefined) return undefined;
      const others: (bigint | undefined)[] = [];
      for (const name of ['kernelgsbase', 'lstar', 'cstar', 'fmask', 'sysenter_eip_msr']) {
        const text = await read(cpu, name);
        others.push(text === undefined ? undefined : BigInt(text));
      }
      const [kernelGsBase, lstar, cstar, sfmask, sysenterEip] = others;
      all.push({
        star: BigInt(star),
        sysenterCs: Number(BigInt(sysenter) & 0xffffn),
        kernelGsBase,
        lstar,
        cstar,
        sfmask,
        sysenterEip,
      });
    }
    return all;
  }

  override async close(): Promise<void> {
    this.port.destroy();
    await Promise.all([this.replay.close(), super.close()]);
  }
}
