// Lets one boot of a kernel run until it is time to look.
//
//   running ─▶ sampling ─▶ pausing ─▶ stopped
//      ▲ └───────▶ at-event ◀──┘ │       ▲
//      └─────────────┴───────────┴───────┘

import type { Stop, StopKind } from '../../capture/capture.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import { isResetRequest } from '../../capture/history/events.ts';
import type { IdleState } from '../../capture/history/idle-detection.ts';
import { type Owner, runsFirmware } from '../../capture/table-owner.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import type { Guest, GuestEvent } from '../engines/machine.ts';
import type { Observation } from './activity/activity.ts';
import { CodeStops } from './code-stops.ts';
import { decoder } from './exceptions/fault-details.ts';
import type { Run } from './run.ts';
import { awaitsStop, patternText, type RunPlan, type Stops, stopOf } from './run-plan.ts';

export interface StopReached {
  readonly stop: Stop;
  /** The last exception, where the engine showed a crash. An earlier one may be its cause. */
  readonly crash?: Fault;
  readonly rest?: IdleState;
}

/** When the guest's first boot began: in real time, and on `Guest.clock`. */
export interface Start {
  readonly realMs: number;
  readonly fairMs: number;
}

/** Whoever examines the run. It may look at the guest on the way, and may end the wait. */
export interface Examiner {
  /** Whether some handler has yet to come back, so that a verdict would be early. */
  readonly isHandlerPending: boolean;
  /** Whether it has seen enough to report on a QEMU that is gone. */
  readonly hasCheckpoint: boolean;
  afterSample(observation: Observation): Promise<void>;
  /** While QEMU stops, the guest may yet end it. */
  beforePause(): Promise<void>;
  /** Whether a CPU waits at a write to a control register, and for a guest that is then paused, whether QEMU refuses it. */
  mayBeAtRefusedWrite(cpus: readonly Registers[], observation: Observation): Promise<boolean>;
  isAtRefusedWrite(): Promise<boolean>;
  /** For a guest at rest, which is not paused: whether it rests in a handler that will not come back. */
  hasHandlerGivenUp(observation: Observation): Promise<boolean>;
}

/** A stop that is to be made, once the guest is paused. */
interface Look {
  readonly kind: StopKind;
  readonly text: string;
  readonly details?: Pick<Stop, 'guest' | 'owesExit'>;
  readonly rest?: IdleState;
  /** Whether the guest is held just where it is, even in a call to the BIOS. */
  readonly isExact?: boolean;
}

type State =
  /** The guest runs for one slice of time. */
  | { readonly name: 'running' }
  /** A slice has passed with no event, and the CPUs are read while they run on. */
  | { readonly name: 'sampling' }
  /** The guest has stopped by itself. `look` is the stop that this came in the way of. */
  | { readonly name: 'at-event'; readonly event: GuestEvent; readonly look?: Look }
  | { readonly name: 'pausing'; readonly look: Look; readonly retries: number }
  | { readonly name: 'stopped'; readonly reached: StopReached };

const RUNNING: State = { name: 'running' };
const pausing = (look: Look): State => ({ name: 'pausing', look, retries: 0 });
const AT_FAULT = { kind: 'fault', text: 'at the fault' } as const;

const POLL_MS = 50;
/** How often a guest gets another millisecond to come back from the BIOS. */
const MOST_RETRIES = 40;
/** The disassembler is loaded after so many seconds: a long run will need it, and no CPU waits for it then. */
const DECODER_AFTER = 0.4;
/** A handler may well let an instruction fail some thousand times before it mends the cause. */
const ENDLESS_RETRIES = 50_000;
/** For how many samples in a row an engine must have shown a loop of exceptions. */
const LOOPING_SAMPLES = 3;

export class StopWaiter {
  /** Whether the guest has reset the machine or turned it off, so that it cannot run on. */
  hasEnded = false;
  /** For how many seconds of its clock the kernel ran, before it reset the machine. */
  ranSeconds = 0;
  private readonly guest: Guest;
  private readonly codeStops: CodeStops;

  private stops: Stops;
  private startedAt?: number;
  private loopingSamples = 0;
  private wasTyped = false;

  constructor(
    private readonly run: Run,
    private readonly plan: RunPlan,
    private readonly examiner: Examiner,
  ) {
    this.guest = run.guest;
    this.stops = plan.stops;

    this.codeStops = new CodeStops(run.guest, run.boot, plan, async (registers) => {
      await run.recorder.entered(registers);
      this.startedAt = await this.seconds();
    });
  }

  /** Leaves the guest paused. */
  async wait(stops: Stops, start: Start): Promise<StopReached> {
    const { guest } = this;
    let state = RUNNING;
    this.stops = stops;
    try {
      await this.codeStops.set(stops.until);
      while (state.name !== 'stopped') state = await this.next(state, start);
      return state.reached;
    } catch (error) {
      await guest.settle().catch(() => {});
      const look = 'look' in state ? state.look : undefined;
      if (guest.hasQuit && this.examiner.hasCheckpoint)
        return this.reached({
          kind: look?.kind ?? 'after',
          text: look?.text ?? 'last before QEMU was ended',
        });
      if (!guest.aborted) throw error;
      return { ...this.reached(AT_FAULT), crash: await guest.crash() };
    } finally {
      this.run.activity.stop();
    }
  }

  private next(state: Exclude<State, { name: 'stopped' }>, start: Start): Promise<State> {
    switch (state.name) {
      case 'running':
        return this.running(start);
      case 'sampling':
        return this.sampling();
      case 'at-event':
        return this.atEvent(state.event, state.look);
      case 'pausing':
        return this.pausing(state.look, state.retries);
    }
  }

  private async running({ realMs, fairMs }: Start): Promise<State> {
    const { guest, stops } = this;
    const { recorder, boot } = this.run;
    const { after = Number.POSITIVE_INFINITY, timeout, leader } = stops;
    const seconds = (performance.now() - realMs) / 1000;
    const spent = stops.isDefaultTimeout ? (guest.clock.now() - fairMs) / 1000 : seconds;
    if (seconds >= after) return pausing({ kind: 'after', text: `after ${after} s` });
    if ((spent >= timeout && !this.wasTyped) || leader?.isOver) return pausing(this.atTimeOut());
    if (await stops.awaited?.isMet()) return pausing(this.atAwaited());
    this.plan.onProgress?.(seconds, boot.serial.text);
    if (this.plan.history && seconds >= DECODER_AFTER && !stops.input) await decoder();

    const event = await guest.advance(Math.min(POLL_MS, (after - seconds) * 1000));
    const { nested } = recorder.exceptions.loops;
    if (!nested && !recorder.ranOff) return { name: 'at-event', event };
    const last = (await guest.pause()) ?? event;
    return this.crashed(nested ? { ...nested, end: last === 'triple-fault' ? last : 'loop' } : recorder.ranOff);
  }

  private async atEvent(event: GuestEvent, look?: Look): Promise<State> {
    const { guest, stops } = this;
    switch (event) {
      case 'running':
        return look ? this.stopped(look) : { name: 'sampling' };
      case 'breakpoint':
        if (!(await this.codeStops.visit())) return look ? this.stopped(look) : RUNNING;
        await this.sample();
        return this.stopped({ kind: 'breakpoint', text: `at ${stops.until?.name}` });
      case 'serial':
        if (stops.awaited) return pausing(this.atAwaited());
        return pausing({ kind: 'serial', text: `when the serial port showed ${patternText(stops.untilSerial ?? '')}` });
      case 'signal':
        return pausing({ kind: 'after', text: 'when the command ended QEMU' });
      case 'lost-log':
        return pausing({
          kind: 'after',
          text: "when a command in QEMU's monitor took its log away from gdtlab",
        });
      case 'triple-fault': {
        const crash = await guest.crash();
        await guest.settle();
        if (!isResetRequest(crash, this.run.recorder.history)) return this.crashed(crash);
        this.run.recorder.exceptions.allowOpen();
        return this.ended('reset');
      }
      case 'reset':
      case 'power-off':
        return this.ended(event);
    }
  }

  private async sampling(): Promise<State> {
    const { guest, stops, examiner } = this;
    const { boot, recorder, printed } = this.run;
    const { all, first, owner } = await this.sample();
    if (boot.hasStarted) this.startedAt ??= await this.seconds();
    if (!guest.tracePlugin) await recorder.sample(all);
    await this.run.loader.look();
    if (this.plan.failOn) await printed.readScreen();
    const mayProbe = !this.staysUp || examiner.isHandlerPending;
    const observation = await this.run.activity.observe(all, mayProbe, stops.leader?.longestPause);
    const endless = this.endlessException();
    if (endless) return this.pausedFor(this.crashed(endless));
    const isDead = observation.activity === 'dead';
    if (isDead && !stops.keepRunning) return this.dead(all);
    if (!this.staysUp && (await examiner.mayBeAtRefusedWrite(all, observation))) {
      const event = await guest.pause();
      if (event) return { name: 'at-event', event };
      return (await examiner.isAtRefusedWrite()) ? this.crashed() : RUNNING;
    }
    await examiner.afterSample(observation);
    if (!this.staysUp && stops.input) this.wasTyped = await stops.input.wasTyped(guest);

    // A loader's menu is idle too, and then boots the kernel.
    const isBootCode = owner === 'firmware' && boot.kernel.firmware === 'bios' && !runsFirmware(first, boot.owners);
    const isKernel = boot.hasStarted && (!owner || (boot.owners.atEntry !== undefined && !(first.flags & FLAGS.IF)));
    const isAtRest = isDead || (observation.idle !== undefined && (isBootCode || isKernel));
    if (!isAtRest) return RUNNING;
    const hasMoreToAwait = awaitsStop(stops) || this.staysUp || stops.input?.isOpen();
    if (!hasMoreToAwait)
      return pausing({
        kind: 'idle',
        text: 'when the kernel was idle',
        details: { guest: 'waiting' },
        rest: observation.idle,
      });
    return (await examiner.hasHandlerGivenUp(observation)) ? this.pausedFor(this.crashed()) : RUNNING;
  }

  private async pausing(look: Look, retries: number): Promise<State> {
    const { guest } = this;
    const { boot } = this.run;
    if (retries === 0 && !look.isExact && guest.hasExitDevice && guest.tracePlugin) {
      await this.sample();
      await this.examiner.beforePause();
    }
    const event = await guest.pause();
    if (event) return { name: 'at-event', event, look };
    if (look.isExact && boot.hasStarted) return this.stopped(look);
    const { all, first, owner } = await this.sample();
    // The registers of a CPU that runs are not read at one instant, so one that takes an interrupt can look dead.
    const wasTakenForDead = look.details?.guest === 'dead' && look.kind !== 'timeout';
    if (wasTakenForDead && !(await this.run.activity.areDead(all))) return RUNNING;
    // A boot loader spends most of its time in calls to the BIOS, which has a table of its own.
    const isInBiosCall = boot.hasStarted && owner === 'firmware' && runsFirmware(first, boot.owners);
    if (!isInBiosCall || look.isExact || look.kind === 'halt' || retries === MOST_RETRIES) return this.stopped(look);
    const next = await guest.advance(1);
    const isStillRunning = ['running', 'serial', 'signal', 'lost-log'].includes(next);
    return isStillRunning ? { name: 'pausing', look, retries: retries + 1 } : { name: 'at-event', event: next, look };
  }

  /** Every CPU has interrupts off, and does nothing. */
  private async dead(cpus: readonly Registers[]): Promise<State> {
    await this.guest.drainSerial?.();
    // The awaited text came before the halt, even if it is read after it.
    if (this.stops.untilSerial !== undefined) await this.guest.settle();
    if (this.run.boot.serial.matched) return { name: 'at-event', event: 'serial' };
    const details = { guest: 'dead' } as const;
    return cpus.every(({ halted }) => halted)
      ? pausing({ kind: 'halt', text: 'when the kernel halted', details })
      : pausing({ kind: 'idle', text: 'when the kernel was in an endless loop with interrupts off', details });
  }

  /** The guest has reset the machine or turned it off. */
  private async ended(event: 'reset' | 'power-off'): Promise<State> {
    const { reboots, exitStatus } = this.guest;
    this.hasEnded = true;
    await this.sample();
    if (event === 'reset') this.ranSeconds = (await this.seconds()) - (this.startedAt ?? Number.POSITIVE_INFINITY);
    if (event === 'reset' && reboots !== false)
      return this.stopped({ kind: 'reset', text: 'when the guest reset the machine' });
    const powerOff = exitStatus === undefined ? 'turned the machine off' : `ended QEMU with status ${exitStatus}`;
    const { stop } = this.reached({
      kind: 'halt',
      text: `when the guest ${event === 'reset' ? 'ended QEMU by a reset' : powerOff}`,
    });
    return { name: 'stopped', reached: { stop: { ...stop, status: exitStatus ?? 0 } } };
  }

  private atAwaited(): Look {
    return { kind: 'after', text: `at ${this.stops.awaited?.name}`, isExact: true };
  }

  private atTimeOut(): Look {
    const { stops } = this;
    const { activity } = this.run;
    const text = `at the time-out of ${stops.timeout} s`;
    const guest = activity.activity === 'dead' ? 'dead' : activity.isWaiting ? 'waiting' : 'working';
    const details = stops.keepRunning
      ? undefined
      : ({ guest, owesExit: this.guest.hasExitDevice || undefined } as const);
    const awaitsInput = guest === 'waiting' && stops.input?.isOpen() && !awaitsStop(stops);
    return awaitsInput
      ? { kind: 'idle', text: `${text}, when the kernel was waiting for input`, details }
      : { kind: 'timeout', text, details };
  }

  private endlessException(): Fault | undefined {
    const { guest } = this;
    this.loopingSamples = guest.isLooping?.() ? this.loopingSamples + 1 : 0;
    const times = this.loopingSamples >= LOOPING_SAMPLES ? 1 : ENDLESS_RETRIES;
    return this.run.recorder.exceptions.retried(times, guest.tracePlugin);
  }

  /** That state, unless the guest has stopped by itself meanwhile. */
  private async pausedFor(state: State): Promise<State> {
    const event = await this.guest.pause();
    return event ? { name: 'at-event', event } : state;
  }

  private crashed(crash?: Fault): State {
    return { name: 'stopped', reached: { ...this.reached(AT_FAULT), crash } };
  }

  private stopped(look: Look): State {
    return { name: 'stopped', reached: this.reached(look) };
  }

  private reached({ kind, text, details, rest }: Look): StopReached {
    const hasLostLog = this.guest.hasLostLog || undefined;
    return { stop: { ...stopOf(kind, text, this.stops, this.run.boot), hasLostLog, ...details }, rest };
  }

  /** The CPUs now, and whose table the first is on. */
  private async sample(): Promise<{ all: Registers[]; first: Registers; owner: Owner }> {
    const { boot, recorder } = this.run;
    const all = await this.guest.registers();
    const first = all[0] as Registers;
    const owner = await boot.sample(this.guest, first);
    if (boot.hasStarted) recorder.start();
    return { all, first, owner };
  }

  /** Whether the guest is left to the user, however long it waits. */
  private get staysUp(): boolean {
    return this.stops.keepRunning === true || this.wasTyped;
  }

  private async seconds(): Promise<number> {
    return (await this.guest.seconds()) ?? this.guest.clock.now() / 1000;
  }
}
