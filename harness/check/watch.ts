// Lets a kernel run until it is time to look.

import type { Stop, StopKind } from '../../gdt/capture.ts';
import { quoted } from '../../gdt/errors.ts';
import { type Origins, type Owner, ownerOf, runsFirmware } from '../../gdt/memory/owner.ts';
import { LinearMemory, PhysicalMemory } from '../../gdt/memory/paging.ts';
import { type Fault, linearIp, type Registers } from '../../gdt/moment.ts';
import { FLAGS } from '../../gdt/register-bits.ts';
import type { Kernel, Landmark } from '../../inputs/kernel.ts';
import type { Guest, GuestEvent } from '../engines/machine.ts';
import type { Serial } from '../engines/serial.ts';
import { firstOf, handledFault } from './handled-fault.ts';
import { Sameness } from './sameness.ts';

export interface Stops {
  /** With `state`, only when the CPU is there with that stack and code segment. */
  readonly until?: Landmark & { readonly name: string; readonly state?: Registers };
  readonly untilSerial?: string;
  readonly after?: number;
  readonly timeout: number;
}

export interface Watched {
  readonly stop: Stop;
  readonly fault?: Fault;
  readonly origins: Origins;
}

const POLL_MS = 50;
/** How long nothing new must happen before a kernel counts as idle. */
const IDLE_MS = 1000;
/** The same for a kernel that counts or polls in a small loop, as Linux does after a panic. */
const CIRCLING_MS = 5000;
const RETRIES = 40;

export class Watcher {
  private origins: Origins;
  private started = false;
  private readonly state = new Sameness(({ ip, general }) => `${ip} ${Object.values(general)}`);
  private readonly place = new Sameness(({ ip, general }) => `${ip >> 12n} ${(general.rsp ?? 0n) >> 8n}`);
  private loops = 0;

  constructor(
    private readonly guest: Guest,
    private readonly kernel: Kernel,
    private readonly serial: Serial,
    private readonly stops: Stops,
  ) {
    this.origins = { isRom: kernel.kind === 'rom' };
  }

  /** Leaves the guest paused. */
  async watch(onProgress?: (seconds: number, serial: string) => void): Promise<Watched> {
    const { guest, stops } = this;
    const { until, after = Number.POSITIVE_INFINITY, timeout } = stops;
    try {
      for (const address of new Set([...this.kernel.entries, ...(until ? [until] : [])].map((each) => each.address)))
        await guest.setBreakpoint(address, true);
      const begun = performance.now();
      for (let seconds = 0; ; seconds = (performance.now() - begun) / 1000) {
        if (seconds >= after) return await this.look('after', `after ${after} s`);
        if (seconds >= timeout) return await this.look('timeout', `at the time-out of ${timeout} s`);
        onProgress?.(seconds, this.serial.text);
        const event = await guest.advance(Math.min(POLL_MS, (Math.min(after, timeout) - seconds) * 1000));
        if (guest.runaway) {
          const last = (await guest.pause()) ?? event;
          return this.faulted({ ...guest.runaway, end: last === 'triple-fault' ? last : 'loop' });
        }
        const ended = await this.react(event);
        if (ended) return ended;
      }
    } catch (error) {
      if (!guest.aborted) throw error;
      return this.faulted(await guest.crash());
    }
  }

  private async react(event: GuestEvent): Promise<Watched | undefined> {
    switch (event) {
      case 'running':
        return this.poll();
      case 'breakpoint':
        return this.atBreakpoint();
      case 'serial':
        return this.look('serial', `when the serial port showed ${quoted(this.stops.untilSerial ?? '')}`);
      case 'triple-fault':
        return this.faulted(await firstOf(this.guest, await this.guest.crash()));
      default:
        await this.sample();
        return event === 'reset'
          ? this.ended('reset', 'when the guest reset the machine')
          : this.ended('halt', 'when the guest turned the machine off');
    }
  }

  private async atBreakpoint(): Promise<Watched | undefined> {
    const { guest, kernel } = this;
    const { until } = this.stops;
    const memory = new PhysicalMemory(guest);
    for (const registers of await guest.registers()) {
      const isAt = async ({ address, bytes }: Landmark, sure = false): Promise<boolean> =>
        linearIp(registers) === address &&
        (sure || Buffer.from(bytes).equals(await new LinearMemory(memory, registers).read(address, bytes.length)));
      const entered =
        !this.origins.atEntry && (await Promise.all(kernel.entries.map((entry) => isAt(entry)))).includes(true);
      if (entered) {
        this.origins = { ...this.origins, atEntry: registers };
        this.started = true;
        for (const { address } of kernel.entries)
          if (address !== until?.address) await guest.setBreakpoint(address, false);
      }
      // A kernel that runs may have patched its own code, and no loader lives in the higher half.
      const state = until?.state ?? registers;
      const same =
        state.general.rsp === registers.general.rsp && state.segments.cs.selector === registers.segments.cs.selector;
      if (until && same && (await isAt(until, this.origins.atEntry !== undefined || until.address >= 0x8000_0000n))) {
        await this.sample();
        this.started ||= until.bytes.length > 0;
        return this.ended('breakpoint', `at ${until.name}`);
      }
    }
    return undefined;
  }

  /** The CPUs now, and whose table the first is on. Notes whether the kernel has started. */
  private async sample(): Promise<{ all: Registers[]; first: Registers; owner: Owner }> {
    const { guest, kernel, serial, origins } = this;
    const all = await guest.registers();
    const first = all[0] as Registers;
    const owner = await ownerOf(first, new LinearMemory(new PhysicalMemory(guest), first), origins);
    const ip = linearIp(first);
    if (kernel.entries.length > 0) {
      const { missesBreakpoints = false } = guest;
      // A loader of the user's own may jump past the entry point, and an engine may run past it.
      const mayBePastEntry = !kernel.direct || missesBreakpoints;
      const inKernel = kernel.elf?.loads.some(({ virtual, size }) => ip >= virtual && ip < virtual + BigInt(size));
      this.started ||= mayBePastEntry && !owner && first.mode !== 'real' && (inKernel ?? missesBreakpoints);
    } else if (kernel.firmware === 'uefi') this.started ||= serial.applicationStarted;
    // On a disk or a CD, the boot loader may be all that there is to check.
    else
      this.started ||=
        !owner ||
        (owner === 'loader' && (kernel.kind === 'cd' || kernel.kind === 'disk') && !runsFirmware(first, origins));
    return { all, first, owner };
  }

  private async poll(): Promise<Watched | undefined> {
    const { all, first, owner } = await this.sample();
    const [still, circling] = [this.state.lasted(all), this.place.lasted(all)];
    if (all.every(({ halted, flags }) => halted && !(flags & FLAGS.IF))) {
      // Firmware and kernels halt one CPU so while they wake another.
      if (all.length === 1 || still > 4 * POLL_MS) return this.look('halt', 'when the kernel halted');
      return undefined;
    }
    this.loops = this.guest.isLooping() ? this.loops + 1 : 0;
    const looping =
      this.loops > 2 && (await this.guest.pause()) === undefined && (await this.guest.exceptions()).at(-1);
    if (looping) return this.faulted({ ...looping, end: 'loop' });
    if (still < IDLE_MS && (circling < CIRCLING_MS || owner)) return undefined;
    // A loader's menu is idle too, and then boots the kernel.
    const stuckEarly = owner === 'firmware' && this.kernel.firmware === 'bios' && !runsFirmware(first, this.origins);
    if (!stuckEarly && !(this.started && (!owner || (this.origins.atEntry && !(first.flags & FLAGS.IF)))))
      return undefined;
    const { until, untilSerial, after } = this.stops;
    if (!until && untilSerial === undefined && after === undefined)
      return this.look('idle', 'when the kernel was idle');
    // The stop may yet come, unless this is an exception handler that has given up.
    this.state.restart();
    this.place.restart();
    const event = await this.guest.pause();
    const fault = event ? undefined : await handledFault(this.guest);
    return event ? this.react(event) : fault && this.faulted(fault);
  }

  private async look(kind: StopKind, text: string): Promise<Watched> {
    const { guest } = this;
    for (let tries = 0; ; tries++) {
      const event = await guest.pause();
      if (event) return (await this.react(event)) ?? this.ended(kind, text);
      const { first, owner } = await this.sample();
      // A boot loader spends most of its time in calls to the BIOS, which has a table of its own.
      const inCall = this.started && owner === 'firmware' && runsFirmware(first, this.origins) && kind !== 'halt';
      if (!inCall || tries === RETRIES) break;
      const next = await guest.advance(1);
      if (next !== 'running' && next !== 'serial') return (await this.react(next)) ?? this.ended(kind, text);
    }
    const fault = await handledFault(guest, kind === 'halt' || kind === 'idle');
    return fault ? this.faulted(fault) : this.ended(kind, text);
  }

  private faulted(fault: Fault): Watched {
    const { kernel, origins, serial } = this;
    const own = kernel.firmware === 'uefi' ? serial.applicationStarted : !runsFirmware(fault.registers, origins);
    return { stop: { kind: 'fault', text: 'at the fault', started: this.started || own }, fault, origins };
  }

  private ended(kind: StopKind, text: string): Watched {
    const { until, untilSerial, after } = this.stops;
    const asked = [until?.name, untilSerial === undefined ? undefined : `the serial text ${quoted(untilSerial)}`]
      .filter(Boolean)
      .join(' or ');
    // Serial output may arrive a moment after the halt that follows it.
    const reached = kind === 'breakpoint' || kind === 'after' || this.serial.matched;
    const late = kind === 'timeout' && after !== undefined ? `${after} s` : '';
    return {
      stop: {
        kind: this.serial.matched && kind === 'reset' ? 'serial' : kind,
        text,
        started: this.started,
        missed: reached ? undefined : asked || late || undefined,
      },
      origins: this.origins,
    };
  }
}
