// Turns what an engine shows into a history. It judges nothing.

import type { Fault } from '../../capture/cpu-state.ts';
import { changesBetween, type LastInstruction } from '../../capture/history/changes.ts';
import { EventLog } from '../../capture/history/event-log.ts';
import type { HistoryEvent } from '../../capture/history/events.ts';
import { likeliestCpu } from '../../capture/history/likeliest-cpu.ts';
import { withLoaderFolded } from '../../capture/history/loader-events.ts';
import type { RingWindows } from '../../capture/history/segment-windows.ts';
import { windowsOf } from '../../capture/history/segment-windows.ts';
import { runsFirmware } from '../../capture/table-owner.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { listed } from '../../x86/describe.ts';
import { PhysicalMemory } from '../../x86/paging.ts';
import { CR0, MSR } from '../../x86/register-bits.ts';
import { movedTo, type Registers } from '../../x86/registers.ts';
import { isProtectionFault } from '../../x86/vectors.ts';
import type { Guest } from '../engines/machine.ts';
import type { Delivery, InstructionEvent, Mark, TraceEvent } from '../engines/trace-events.ts';
import type { BootProgress } from './boot-progress.ts';
import { type LoadMoment, loadMoment, withState } from './event-state.ts';
import { ExceptionTracker } from './exceptions/exception-tracker.ts';
import { MutedLog } from './exceptions/muted-log.ts';
import { InterruptTally } from './interrupt-tally.ts';
import { KernelStackWatch } from './kernel-stack-watch.ts';
import { LiveTables } from './live-tables.ts';
import { unenforcedFaultAt } from './unenforced-faults.ts';

const BOOT_SECTOR = 0x7c00n;
/** How many events keep the state of their CPU. */
const MOST_STATES = 256;
/** How often the CPU is held at a handler's start, or where the kernel would go on. */
const STOPS = { protection: 64, other: 8, resumption: 64 } as const;

export class Recorder {
  readonly exceptions: ExceptionTracker;
  readonly interrupts = new InterruptTally();
  readonly kernelStack = new KernelStackWatch();
  private readonly mutedLog: MutedLog;
  /** How much new code the firmware had run when the recording began. */
  freshAtStart = 0;
  /** Set once a CPU has run into zeros. */
  ranOff?: Fault;
  /** The last WRMSR that set the selectors of a fast system call. */
  fastCallWrite?: bigint;
  /** The last load of each table register, by its kind and CPU. */
  private readonly loads = new Map<string, LoadMoment>();
  private readonly eventLog = new EventLog();
  private readonly tables = new LiveTables();
  /** Each CPU as it was last seen. */
  private readonly known: (Registers | undefined)[] = [];
  private phase: 'waiting' | 'recording' | 'over' = 'waiting';
  private readonly handOver: { lastLoad?: number; atEntry?: number } = {};
  private states = 0;
  private marked = '';
  private rings: (RingWindows | undefined)[] = [];

  /** With `checksAccesses`, accesses through a segment that is not flat are put to the model. */
  constructor(
    private readonly guest: Guest,
    private readonly boot: BootProgress,
    private readonly checksAccesses: boolean,
  ) {
    this.exceptions = new ExceptionTracker(boot, this.eventLog);
    this.mutedLog = new MutedLog(this.exceptions, this.tables);
  }

  get history(): readonly HistoryEvent[] {
    return this.eventLog.events;
  }

  /** Grows with each new event. */
  get progress(): number {
    return this.eventLog.events.length;
  }

  /** Grows with each new load of a table register, and each new change of mode or ring. */
  get tableEvents(): number {
    return this.states;
  }

  /** Whether the end of the run may go back to an exception that came while QEMU's log was off. */
  hasLogGap(fault?: Fault): boolean {
    return (fault?.end === 'triple-fault' && this.guest.isLogMuted) || this.mutedLog.hasGap(fault);
  }

  lastLoad(kind: 'lgdt' | 'lidt', cpu: number): LoadMoment | undefined {
    return this.loads.get(`${kind} ${cpu}`);
  }

  /** Before the guest runs. The firmware and gdtlab's own loaders are no part of the history. */
  attach(): void {
    const { guest } = this;
    const { kind, firmware, entries } = this.boot.kernel;
    const hasBootSector = firmware === 'bios' && (kind === 'cd' || kind === 'disk');
    if (hasBootSector) guest.tracePlugin?.watchFirmware();
    if (this.boot.marksEntry(guest)) guest.tracePlugin?.mark(entries.map(({ address }) => ({ address, stops: 1 })));
    else if (hasBootSector && guest.tracePlugin) guest.tracePlugin.mark([{ address: BOOT_SECTOR, stops: 1 }]);
    else if (entries.length === 0 || hasBootSector || firmware === 'uefi') this.start();
  }

  /** At the kernel's first instruction, with the guest paused. */
  async entered(registers: Registers): Promise<void> {
    if (this.phase === 'waiting') this.known[0] = registers;
    if (this.boot.owners.atEntry) this.handOver.atEntry ??= this.progress;
    this.start();
    const high = !(registers.cr0 & CR0.PG) && this.boot.higherHalf;
    if (high) this.guest.tracePlugin?.forbid(...high);
    if (this.known[0] === registers) await this.follow(0, registers, new PhysicalMemory(this.guest));
  }

  readonly listen = (traceEvent: TraceEvent): Promise<void> | void => {
    if (traceEvent.kind === 'store')
      return this.kernelStack.stored(traceEvent) ? this.watch() : this.tables.stored(traceEvent);
    this.eventLog.moveTo(traceEvent.position);
    if (traceEvent.kind === 'delivery') return this.delivered(traceEvent);
    if (traceEvent.cause === 'flood')
      return this.isActive ? this.mutedLog.offered(this.guest, traceEvent.registers as Registers) : undefined;
    if (traceEvent.cause === 'unmute') return this.unmuted(traceEvent);
    if (traceEvent.cause === 'mark' && this.phase === 'waiting') {
      this.boot.hasEntered = true;
      const registers = movedTo(traceEvent.registers as Registers, traceEvent.next);
      if (this.boot.marksEntry(this.guest)) this.boot.enter(registers);
      return this.entered(registers);
    }
    if (traceEvent.registers && this.phase === 'recording' && !this.isActive)
      this.boot.sawFirmware(traceEvent.registers);
    return this.stepped(traceEvent);
  };

  /** Notes what has changed unseen. */
  async sample(all: readonly Registers[], machine: Delivery['machine'] = this.guest): Promise<void> {
    const memory = new PhysicalMemory(machine);
    this.eventLog.moveTo();
    for (const [cpu, registers] of all.entries()) await this.observe(cpu, registers, memory);
  }

  /** At a stop. Unless the run `goesOn`, only the outcomes of exceptions are followed from here on. */
  async stop(goesOn: boolean): Promise<void> {
    await this.guest.settle();
    if (!this.guest.aborted && !this.guest.hasQuit) {
      await this.exceptions.describe(new PhysicalMemory(this.guest), this.guest.tracePlugin);
      await this.sample(await this.guest.registers());
    }
    if (goesOn) return;
    this.phase = 'over';
    this.exceptions.freeze();
  }

  finish(goesOn: boolean): { history: HistoryEvent[]; unchecked: Unchecked[] } {
    if (!goesOn) this.exceptions.finish(this.guest.showsReturns);
    const { events, overflowed } = this.eventLog;
    const { symbolMap } = this.boot;
    const lost = new Set([...overflowed, ...(this.guest.hasSkipped ? ['exception'] : [])]);
    const why = `there were more ${listed([...lost])} events than are kept`;
    return {
      history: withLoaderFolded(events, this.handOver).map((event) => ({
        ...event,
        symbol: event.address === undefined || this.isOfProgram(event) ? undefined : symbolMap.symbolAt(event.address),
      })),
      unchecked: lost.size > 0 ? [{ what: 'part of the history', why }] : [],
    };
  }

  start(): void {
    if (this.phase !== 'waiting') return;
    this.phase = 'recording';
    this.freshAtStart = this.guest.tracePlugin?.fresh ?? 0;
    this.guest.tracePlugin?.start(!this.boot.owners.isRom);
  }

  private isOfProgram(event: HistoryEvent): boolean {
    const cpl = 'fault' in event ? event.fault.registers.cpl : event.kind === 'ring' ? event.from : 0;
    const registers = this.known[event.cpu];
    return registers !== undefined && this.boot.symbolMap.isForeign(event.address ?? 0n, { ...registers, cpl });
  }

  private get isActive(): boolean {
    return this.phase === 'recording' && (this.boot.kernel.firmware !== 'uefi' || this.boot.serial.applicationStarted);
  }

  private cpuOf(delivery: Delivery): number {
    const registers = delivery.cpu === undefined && this.known.length > 1 && delivery.fault()?.registers;
    return registers ? likeliestCpu(registers, this.known) : (delivery.cpu ?? 0);
  }

  private delivered(delivery: Delivery): Promise<void> | void {
    if (this.phase === 'waiting' || (this.phase === 'recording' && !this.isActive)) return;
    const { address, cpl, vector, machine } = delivery;
    const cpu = (): number => this.cpuOf(delivery);
    if (machine) return this.replayed(delivery, new PhysicalMemory(machine));
    if (this.isActive) this.interrupts.add(delivery);
    if (cpl > 0 && this.isActive) this.eventLog.add({ kind: 'ring', cpu: cpu(), address, from: cpl, to: 0, vector });
    this.exceptions.delivered(delivery, cpu);
  }

  private async replayed(delivery: Delivery, memory: PhysicalMemory): Promise<void> {
    const registers = delivery.fault()?.registers;
    if (registers) await this.observe(delivery.cpu ?? 0, registers, memory);
    await this.delivered({ ...delivery, machine: undefined });
    await this.exceptions.describe(memory);
  }

  private async unmuted(event: InstructionEvent): Promise<void> {
    const memory = new PhysicalMemory(this.guest);
    this.interrupts.unmuted();
    const delivery = await this.mutedLog.missed(event, memory);
    if (!delivery) return;
    await this.delivered(delivery);
    await this.exceptions.describe(memory, this.guest.tracePlugin);
    this.setMarks();
  }

  private stepped(step: InstructionEvent): Promise<void> | void {
    const { cause, cpu, site, next, registers, deliveries = [] } = step;
    const landing = deliveries.find((delivery) => this.known.length < 2 || this.cpuOf(delivery) === cpu);
    const faulted = landing?.isException && BigInt.asUintN(32, (landing.address ?? site) - site) === 0n;
    if (cause === 'return' && !faulted) this.exceptions.outcomes.returned(cpu, site, landing?.address ?? next);
    if (cause === 'return' && !faulted) this.mutedLog.returned();
    if (cause === 'mark') this.exceptions.outcomes.passed(next, registers?.general.rsp);
    const rest = (): void => {
      for (const delivery of deliveries) this.delivered(delivery);
    };
    if (!registers || !this.isActive) return rest();
    return (async () => {
      const memory = new PhysicalMemory(this.guest);
      const state = landing?.fault()?.registers ?? movedTo(registers, next);
      if (!faulted) await this.held(step, state, memory);
      rest();
      await this.exceptions.describe(memory, this.guest.tracePlugin);
      this.setMarks();
    })();
  }

  private async held(
    { cause, cpu, site, next, operand }: InstructionEvent,
    registers: Registers,
    memory: PhysicalMemory,
  ): Promise<void> {
    // QEMU does not wrap the sum of a segment's base and an offset.
    const address = site >> 32n === 1n && registers.mode !== 'long' ? BigInt.asUintN(32, site) : site;
    if (cause === 'writing' && isFastCallMsr(registers)) this.fastCallWrite = address;
    await this.observe(cpu, registers, memory, { cause, address, operand });
    const unenforced = await unenforcedFaultAt({ cause, cpu, address, next, operand, registers, memory }, this.boot);
    if (unenforced) this.eventLog.add(unenforced);
    if (unenforced?.kind !== 'no-code') return;
    // Nothing that the CPU does from here on was meant.
    this.ranOff = unenforced.fault;
    this.phase = 'over';
    this.exceptions.freeze();
  }

  private async observe(
    cpu: number,
    registers: Registers,
    memory: PhysicalMemory,
    instruction?: LastInstruction,
  ): Promise<void> {
    const { owners } = this.boot;
    const before = this.known[cpu];
    const isParked = cpu > 0 && !before && !instruction && (registers.halted || registers.mode === 'real');
    if (!this.isActive || isParked || runsFirmware(registers, owners)) return;
    this.known[cpu] = registers;
    if (registers.cpl === 3) this.exceptions.outcomes.ranUserCode(cpu);
    const events = changesBetween(cpu, before, registers, instruction);
    const moved = !before || events.some(({ kind }) => kind !== 'ring' && kind !== 'far-transfer');
    if (moved || !instruction || instruction.cause === 'write' || this.tables.isDirty) {
      this.guest.tracePlugin?.forgetStores();
      for (const write of await this.tables.writes(memory)) this.eventLog.add(write);
    }
    for (const event of events) {
      if (event.kind === 'lgdt' && (await this.boot.loaded(event, registers, memory))) {
        this.handOver.lastLoad = this.eventLog.find(event) ?? this.progress;
        this.interrupts.clear();
      }
      if (event.kind === 'paging') this.guest.tracePlugin?.forbid(0n, 0n);
      const moment = { registers, before, memory, oldTable: this.tables.gdtOf(cpu) };
      const isNew = this.eventLog.find(event) === undefined && this.states++ < MOST_STATES;
      this.eventLog.add(isNew ? await withState(event, moment) : event);
      if (isNew && 'operand' in event && event.operand !== undefined)
        this.loads.set(`${event.kind} ${cpu}`, await loadMoment(event.operand, moment));
    }
    if (moved) await this.follow(cpu, registers, memory);
    if (registers.cpl === 3 && (await this.kernelStack.follow(cpu, registers, memory))) this.watch();
    if (this.checksAccesses) this.confine(registers);
  }

  /** A ring keeps its windows until it is seen again, as not every return to it is. */
  private confine(registers: Registers): void {
    const windows = windowsOf(registers);
    if (!windows && this.rings.length === 0) return;
    this.rings[registers.cpl] = windows;
    if (!this.rings.some(Boolean)) this.rings = [];
    this.guest.tracePlugin?.confine(this.rings);
  }

  private async follow(cpu: number, registers: Registers, memory: PhysicalMemory): Promise<void> {
    await this.tables.follow(cpu, registers, memory);
    this.watch();
    this.setMarks();
  }

  private watch(): void {
    this.guest.tracePlugin?.watch([...this.tables.ranges, ...this.kernelStack.ranges]);
  }

  private setMarks(): void {
    const handlers = this.tables.handlers.sort(
      (a, b) => Number(isProtectionFault(b.vector)) - Number(isProtectionFault(a.vector)),
    );
    const marks = new Map<bigint, Mark>();
    for (const { vector, address } of handlers)
      if (!marks.has(address))
        marks.set(address, {
          address,
          stops: isProtectionFault(vector) ? STOPS.protection : STOPS.other,
          isHandler: true,
        });
    for (const { address } of this.exceptions.resumptions(new Set(marks.keys())))
      marks.set(address, { address, stops: STOPS.resumption });
    const key = [...marks.keys()].join();
    if (key !== this.marked) this.guest.tracePlugin?.mark([...marks.values()]);
    this.marked = key;
  }
}

const isFastCallMsr = ({ general: { rcx = 0n } }: Registers): boolean =>
  [MSR.star, MSR.sysenterCs].some((number) => BigInt(number) === BigInt.asUintN(32, rcx));
