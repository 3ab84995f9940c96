// Lets a kernel run until it is time to look.

import type { Stop, StopKind } from '../../capture/capture.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import { IdleDetector, type IdleState } from '../../capture/history/idle-detection.ts';
import { type KnownOwners, type Owner, ownerOf, runsFirmware } from '../../capture/table-owner.ts';
import { isTableFault } from '../../diagnosis/earlier-states.ts';
import { mayBeMeant } from '../../diagnosis/rules/crash-rules.ts';
import { quoted } from '../../errors/errors.ts';
import type { CodeAddress, Kernel } from '../../inputs/kernel.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import type { Guest, GuestEvent } from '../engines/machine.ts';
import type { Serial } from '../engines/serial.ts';
import type { BootProgress } from './boot-progress.ts';
import { decoder } from './fault-details.ts';
import { type FinalException, FinalExceptionFinder } from './final-exception.ts';
import { type CpusRead, readCpus } from './read-cpus.ts';
import type { Recorder } from './recorder.ts';

export interface Stops {
  /** With `state`, only when the CPU is there with that stack and code segment. */
  readonly until?: CodeAddress & { readonly name: string; readonly state?: Registers };
  readonly untilSerial?: string;
  readonly after?: number;
  readonly timeout: number;
  /** Only the guest's end, a crash or the user ends the wait. */
  readonly keepRunning?: boolean;
  /** Look at once. */
  readonly now?: AbortSignal;
  /** For a run that follows another: what is known once that one has ended. */
  readonly leader?: { endsAtMs?: number; longestPause?: number };
}

/** Works on the guest wherever a CPU comes to one of some addresses. */
export interface BreakpointVisitor {
  readonly addresses: ReadonlySet<bigint>;
  /** For a CPU of a paused guest. Gives whether the breakpoint that it stands at is still needed. */
  visit(guest: Guest, cpu: number, registers: Registers): Promise<boolean>;
}

export interface StopReached {
  readonly stop: Stop;
  /** The crash, if the engine showed one. */
  readonly crash?: FinalException;
  readonly rest?: IdleState;
}

const POLL_MS = 50;
const LONGEST_GAP_MS = 250;
const RETRIES = 40;
const REMEMBER_MS = 1000;
const DECODER_AFTER = 0.4;
/** A kernel that resets the machine so late has shown its last words, and is in no boot loop. */
const LAST_WORDS_SECONDS = 4;

export class StopWaiter {
  readonly endings: FinalExceptionFinder;
  /** Replaced where the wait goes on after a rest. */
  detector = new IdleDetector();
  /** Whether the guest has reset the machine or turned it off, so that it cannot run on. */
  hasEnded = false;
  /** With `keepRunning`, the last that was read. */
  remembered?: { at: number; progress: number; collected: CpusRead; ending?: FinalException };
  private started = false;
  private startedAt = Number.POSITIVE_INFINITY;
  private loops = 0;
  private watched = { ms: 0, at: performance.now() };
  private readonly kernel: Kernel;
  private readonly serial: Serial;

  constructor(
    private readonly guest: Guest,
    private readonly boot: BootProgress,
    private readonly stops: Stops,
    private readonly recorder?: Recorder,
    private readonly patcher?: BreakpointVisitor,
  ) {
    ({ kernel: this.kernel, serial: this.serial } = boot);
    this.endings = new FinalExceptionFinder(guest, boot, recorder);
  }

  private get owners(): KnownOwners {
    return this.boot.owners;
  }

  private async clock(): Promise<number> {
    return (await this.guest.seconds()) ?? performance.now() / 1000;
  }

  /** Real time, without the long gaps between two looks. The guest may have been held through those, and is not at rest. */
  private watchedMs(): number {
    const at = performance.now();
    this.watched = { ms: this.watched.ms + Math.min(at - this.watched.at, LONGEST_GAP_MS), at };
    return this.watched.ms;
  }

  /** Leaves the guest paused. */
  async watch(onProgress?: (seconds: number, serial: string) => void): Promise<StopReached> {
    const { guest, stops } = this;
    const { until, after = Number.POSITIVE_INFINITY, timeout } = stops;
    try {
      const landmarks = [...this.kernel.entries, ...(until ? [until] : [])].map((each) => each.address);
      for (const address of new Set([...landmarks, ...(this.patcher?.addresses ?? [])]))
        await guest.setBreakpoint(address, true);
      const begun = performance.now();
      for (let seconds = 0; ; seconds = (performance.now() - begun) / 1000) {
        if (stops.now?.aborted) return await this.look('after', 'when the command ended QEMU');
        if (seconds >= after) return await this.look('after', `after ${after} s`);
        if (seconds >= timeout || performance.now() >= (stops.leader?.endsAtMs ?? Number.POSITIVE_INFINITY))
          return await this.look('timeout', `at the time-out of ${timeout} s`);
        onProgress?.(seconds, this.serial.text);
        // A long run will need it, and no CPU waits for it now.
        if (this.recorder && seconds >= DECODER_AFTER) await decoder();
        const event = await guest.advance(Math.min(POLL_MS, (Math.min(after, timeout) - seconds) * 1000));
        if (guest.firstNested) {
          const last = (await guest.pause()) ?? event;
          return await this.crashed({ ...guest.firstNested, end: last === 'triple-fault' ? last : 'loop' });
        }
        if (this.recorder?.ranOff) {
          await guest.pause();
          return await this.crashed(this.recorder.ranOff);
        }
        const ended = await this.react(event);
        if (ended) return ended;
      }
    } catch (error) {
      if (guest.hasQuit && this.remembered) return this.ended('after', 'last before QEMU was ended');
      if (!guest.aborted) throw error;
      return this.faulted({ fault: await guest.crash() });
    }
  }

  private async react(event: GuestEvent): Promise<StopReached | undefined> {
    switch (event) {
      case 'running':
        return this.poll();
      case 'breakpoint':
        return this.atBreakpoint();
      case 'serial':
        return this.look('serial', `when the serial port showed ${quoted(this.stops.untilSerial ?? '')}`);
      case 'triple-fault':
        return this.crashed(await this.guest.crash());
      default:
        this.hasEnded = true;
        await this.sample();
        if (event !== 'reset')
          return this.ended(
            'halt',
            this.guest.exitStatus === undefined
              ? 'when the guest turned the machine off'
              : `when the guest ended QEMU with status ${this.guest.exitStatus}`,
          );
        return (await this.clock()) - this.startedAt >= LAST_WORDS_SECONDS && !awaitsStop(this.stops)
          ? this.ended('idle', 'when the guest reset the machine, after some seconds')
          : this.ended('reset', 'when the guest reset the machine');
    }
  }

  private async atBreakpoint(): Promise<StopReached | undefined> {
    const { guest, kernel } = this;
    const { until } = this.stops;
    const memory = new PhysicalMemory(guest);
    await guest.settle();
    for (const [cpu, registers] of (await guest.registers()).entries()) {
      const isAt = async ({ address, bytes }: CodeAddress, sure = false): Promise<boolean> =>
        linearIp(registers) === address &&
        (sure || Buffer.from(bytes).equals(await new LinearMemory(memory, registers).read(address, bytes.length)));
      const entered =
        !this.owners.atEntry && (await Promise.all(kernel.entries.map((entry) => isAt(entry)))).includes(true);
      if (entered) {
        this.boot.owners = { ...this.owners, atEntry: registers };
        await this.recorder?.entered(registers);
        this.started = true;
        this.startedAt = await this.clock();
        for (const { address } of kernel.entries)
          if (address !== until?.address && !this.patcher?.addresses.has(address))
            await guest.setBreakpoint(address, false);
      }
      const isKernel = this.owners.atEntry !== undefined || kernel.entries.length === 0 || kernel.kind === 'disk';
      if (
        isKernel &&
        (await this.patcher?.visit(guest, cpu, registers)) === false &&
        linearIp(registers) !== until?.address
      )
        await guest.setBreakpoint(linearIp(registers), false);
      // A kernel that runs may have patched its own code, and no loader lives in the higher half.
      const state = until?.state ?? registers;
      const same =
        state.general.rsp === registers.general.rsp && state.segments.cs.selector === registers.segments.cs.selector;
      if (until && same && (await isAt(until, this.owners.atEntry !== undefined || until.address >= 0x8000_0000n))) {
        await this.sample();
        this.started ||= until.bytes.length > 0;
        return this.ended('breakpoint', `at ${until.name}`);
      }
    }
    return undefined;
  }

  /** The CPUs now, and whose table the first is on. Notes whether the kernel has started. */
  private async sample(): Promise<{ all: Registers[]; first: Registers; owner: Owner }> {
    const { guest, kernel, serial, owners } = this;
    const all = await guest.registers();
    const first = all[0] as Registers;
    const owner = await ownerOf(first, new LinearMemory(new PhysicalMemory(guest), first), owners);
    const ip = linearIp(first);
    if (kernel.entries.length > 0) {
      const { missesBreakpoints = false } = guest;
      // A loader of the user's own may jump past the entry point, and an engine may run past it.
      const mayBePastEntry = !kernel.direct || missesBreakpoints || guest.lacksBreakpoints === true;
      this.started ||= owners.atEntry !== undefined;
      const inKernel = kernel.elf?.loads.some(({ virtual, size }) => ip >= virtual && ip < virtual + BigInt(size));
      this.started ||= mayBePastEntry && !owner && first.mode !== 'real' && (inKernel ?? missesBreakpoints);
    } else if (kernel.firmware === 'uefi') this.started ||= serial.applicationStarted;
    // On a disk or a CD, the boot loader may be all that there is to check.
    else
      this.started ||=
        !owner ||
        (owner === 'loader' && (kernel.kind === 'cd' || kernel.kind === 'disk') && !runsFirmware(first, owners));
    if (this.started && this.guest.missesBreakpoints) this.recorder?.start();
    return { all, first, owner };
  }

  private async poll(): Promise<StopReached | undefined> {
    const { guest, recorder } = this;
    const { all, first, owner } = await this.sample();
    if (this.started && this.startedAt === Number.POSITIVE_INFINITY) this.startedAt = await this.clock();
    if (!guest.tracePlugin) await recorder?.sample(all);
    const progress = (guest.tracePlugin?.fresh ?? 0) + (recorder?.progress ?? 0);
    const rest = this.detector.next(
      { ms: this.watchedMs(), cpus: all, progress, guestSeconds: await guest.seconds() },
      this.stops.leader?.longestPause,
    );
    if (this.stops.keepRunning) return this.remember(progress, rest);
    if (rest?.kind === 'halted') return this.look('halt', 'when the kernel halted');
    this.loops = guest.isLooping() ? this.loops + 1 : 0;
    const looping = this.loops > 2 && (await guest.pause()) === undefined && (await guest.exceptions()).at(-1);
    if (looping && !this.boot.allows(linearIp(looping.registers))) return this.crashed({ ...looping, end: 'loop' });
    if (!rest || (rest.kind === 'circling' && owner)) return undefined;
    // A loader's menu is idle too, and then boots the kernel.
    const stuckEarly = owner === 'firmware' && this.kernel.firmware === 'bios' && !runsFirmware(first, this.owners);
    if (!stuckEarly && !(this.started && (!owner || (this.owners.atEntry && !(first.flags & FLAGS.IF)))))
      return undefined;
    if (!awaitsStop(this.stops)) return { rest, ...(await this.look('idle', 'when the kernel was idle')) };
    // The stop may yet come, unless this is an exception handler that has given up.
    this.detector = new IdleDetector();
    const event = await guest.pause();
    if (event) return this.react(event);
    const ending = await this.endings.stuck(true);
    return ending && !isMeant(ending) ? this.faulted(ending) : undefined;
  }

  /** The user may end QEMU at any time, and then it is too late to look. */
  private async remember(progress: number, rest?: IdleState): Promise<StopReached | undefined> {
    const now = performance.now();
    const { at = 0, progress: then } = this.remembered ?? {};
    if (!this.started || progress === then || (!rest && now - at < REMEMBER_MS)) return undefined;
    if ((await this.guest.monitor('info status')).includes('paused')) return undefined;
    const event = await this.guest.pause();
    if (event) return this.react(event);
    await this.guest.settle();
    const collected = await readCpus(this.guest, this.owners, this.boot.symbolMap);
    this.remembered = { at: now, progress, collected, ending: await this.endings.stuck(rest !== undefined) };
    return undefined;
  }

  private async look(kind: StopKind, text: string): Promise<StopReached> {
    const { guest } = this;
    for (let tries = 0; ; tries++) {
      const event = await guest.pause();
      if (event) return (await this.react(event)) ?? this.ended(kind, text);
      const { first, owner } = await this.sample();
      // A boot loader spends most of its time in calls to the BIOS, which has a table of its own.
      const inCall = this.started && owner === 'firmware' && runsFirmware(first, this.owners) && kind !== 'halt';
      if (!inCall || tries === RETRIES) break;
      const next = await guest.advance(1);
      if (next !== 'running' && next !== 'serial') return (await this.react(next)) ?? this.ended(kind, text);
    }
    return this.ended(kind, text);
  }

  private async crashed(fault: Fault): Promise<StopReached> {
    return this.faulted(await this.endings.behind(fault));
  }

  /** How the run stands if it has ended in this exception. `reached` is a stop that it had come to. */
  faulted(crash: FinalException, reached?: Stop): StopReached {
    const { kernel, owners, serial } = this;
    const own = kernel.firmware === 'uefi' ? serial.applicationStarted : !runsFirmware(crash.fault.registers, owners);
    const { missed } = reached ?? this.ended('fault', '').stop;
    return { stop: { kind: 'fault', text: 'at the fault', started: this.started || own, missed }, crash };
  }

  private ended(kind: StopKind, text: string): StopReached {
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
    };
  }
}

export const awaitsStop = ({ until, untilSerial, after }: Stops): boolean =>
  until !== undefined || untilSerial !== undefined || after !== undefined;

export const isMeant = ({ fault, state }: FinalException): boolean => mayBeMeant(fault) && !isTableFault(fault, state);
