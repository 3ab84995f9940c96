// Follows each exception from its delivery to its outcome. Whatever asks about a run's exceptions asks here.

import type { LastRuns } from '../../../capture/clues.ts';
import type { CpuCapture, Fault } from '../../../capture/cpu-state.ts';
import type { EventLog } from '../../../capture/history/event-log.ts';
import type { ExceptionEvent, ExceptionOutcome } from '../../../capture/history/events.ts';
import { ExceptionOutcomes, type OpenException, type Resumption } from '../../../capture/history/exception-outcomes.ts';
import type { PhysicalMemory } from '../../../x86/paging.ts';
import { linearIp } from '../../../x86/registers.ts';
import { isProtectionFault, vectors } from '../../../x86/vectors.ts';
import type { Delivery, TracePlugin } from '../../engines/trace-events.ts';
import type { BootProgress } from '../boot-progress.ts';
import { readCpu } from '../read-cpus.ts';
import { ExceptionLoops } from './exception-loops.ts';
import { isProbe, resumptionsOf, withInstruction } from './fault-details.ts';

export interface TrackedException extends OpenException {
  /** Of its event in the event log. */
  readonly index?: number;
  readonly allowed: boolean;
  /** Whether it came after the stop. */
  readonly late: boolean;
  /** The deliveries that came before it. */
  readonly earlier: readonly Delivery[];
  state?: CpuCapture;
  lastRuns?: LastRuns;
}

const WORST_LAST: readonly ExceptionOutcome[] = ['mended', 'unknown', 'carried-on', 'stopped'];
/** How many exceptions are read in full. */
const MOST_STATES = 128;
const MOST_RECENT = 7;
/** This many identical exceptions in a row mean that the handler is looping. */
export const LOOPING = 16;

export class ExceptionTracker {
  readonly outcomes = new ExceptionOutcomes<TrackedException>((entry, fate) => this.settle(entry, fate));
  readonly loops = new ExceptionLoops();
  /** The latest deliveries, oldest first. */
  recent: readonly Delivery[] = [];
  private undescribed: TrackedException[] = [];
  private states = 0;
  private frozen = false;

  constructor(
    private readonly boot: BootProgress,
    private readonly eventLog: EventLog,
  ) {}

  /** Those that the kernel has not come back from. */
  get open(): TrackedException[] {
    return this.outcomes.open.filter(({ late, allowed }) => !late && !allowed);
  }

  /** The exception of an instruction that has failed again at once, at least so many times in a row. */
  retried(times: number, tracePlugin?: TracePlugin): Fault | undefined {
    const { fault, count = 0 } = this.loops.repeated ?? {};
    if (!fault || count < Math.min(times, LOOPING) || this.boot.allows(linearIp(fault.registers))) return undefined;
    return (tracePlugin?.counts(fault.cpu).retries ?? count) >= times ? { ...fault, end: 'loop' } : undefined;
  }

  delivered(delivery: Delivery, cpuOf: () => number): void {
    const { address, cpl, vector, bySoftware, isException } = delivery;
    if (address === undefined) {
      // In real mode only Bochs raises the faults of limits, and the BIOS's handler returns to them.
      const fault = isException ? delivery.fault() : undefined;
      if (fault) this.loops.add(fault);
      return;
    }
    const earlier = this.recent;
    if (!this.frozen) this.recent = [...earlier.slice(-MOST_RECENT), delivery];
    if (cpl === 3 && this.outcomes.open.length > 0) this.outcomes.ranUserCode(cpuOf());
    const isMisplaced = !bySoftware && vector < vectors.firstFree && vector !== vectors.nonMaskable;
    const found = isException || isMisplaced ? delivery.fault() : undefined;
    if (!found) {
      this.outcomes.interrupted(address, bySoftware);
      this.loops.interrupted();
      return;
    }
    const { symbolMap, allows } = this.boot;
    const ip = linearIp(found.registers);
    const fault = { ...found, cpu: cpuOf(), symbol: isException ? symbolMap.symbolOn(found.registers) : undefined };
    const [allowed, late] = [allows(ip), this.frozen];
    const index = late
      ? undefined
      : this.eventLog.add({ kind: 'exception', cpu: fault.cpu, address: ip, fault, fate: 'mended', allowed });
    const entry = { fault, index, allowed, late, earlier };
    this.outcomes.raised(entry);
    if (late) return;
    this.undescribed = [
      ...this.undescribed.filter((each) => this.outcomes.open.includes(each) || this.isFirst(each)),
      entry,
    ];
    if (isException) this.loops.add(fault);
  }

  /** Reads what the log does not hold, for the exceptions that have come since memory could last be read. */
  async describe(memory: PhysicalMemory, tracePlugin?: TracePlugin): Promise<void> {
    const { symbolMap, owners } = this.boot;
    for (const entry of this.undescribed.splice(0)) {
      const { registers, cpu, chain } = entry.fault;
      const isOpen = this.outcomes.open.includes(entry);
      if (!isOpen && !this.isFirst(entry)) continue;
      entry.lastRuns = tracePlugin?.lastRuns(cpu, true);
      if (chain[0]?.vector !== vectors.pageFault) entry.fault = await withInstruction(entry.fault, symbolMap, memory);
      if (isOfTables(entry.fault) && !isProbe(entry.fault) && this.states++ < MOST_STATES)
        entry.state = await readCpu(cpu, registers, memory, owners);
      if (isOpen && registers.cpl === 0) entry.resumptions = await resumptionsOf(entry.fault, memory);
      const event = this.eventOf(entry);
      if (event && !event.state && !event.fault.instruction)
        this.eventLog.amend(entry.index ?? 0, { fault: entry.fault, state: entry.state });
    }
  }

  /** Where the kernel would go on, leaving out the handlers themselves. */
  resumptions(handlers: ReadonlySet<bigint>): Resumption[] {
    return this.outcomes.open.flatMap((entry) => {
      entry.resumptions = entry.resumptions?.filter(({ address }) => !handlers.has(address));
      return entry.resumptions ?? [];
    });
  }

  /** The kernel has raised the open exceptions on purpose. */
  allowOpen(): void {
    for (const { index } of this.outcomes.open.splice(0))
      if (index !== undefined) this.eventLog.amend(index, { allowed: true });
  }

  freeze(): void {
    this.frozen = true;
  }

  finish(showsReturns: boolean): void {
    for (const entry of this.outcomes.open) this.settle(entry, showsReturns ? 'stopped' : 'unknown');
  }

  private isFirst(entry: TrackedException): boolean {
    return isOfTables(entry.fault) && this.eventOf(entry)?.count === 1;
  }

  private eventOf({ index }: TrackedException): ExceptionEvent | undefined {
    return index === undefined ? undefined : (this.eventLog.events[index] as ExceptionEvent);
  }

  private settle(entry: TrackedException, seen: ExceptionOutcome): void {
    const event = this.eventOf(entry);
    if (event && WORST_LAST.indexOf(seen) > WORST_LAST.indexOf(event.fate))
      this.eventLog.amend(entry.index ?? 0, { fate: seen });
  }
}

/** Whether a table may be its cause. */
const isOfTables = ({ chain, interrupt }: Fault): boolean =>
  chain.length > 1 ||
  (chain.length > 0 && interrupt !== undefined) ||
  chain.some(({ vector }) => isProtectionFault(vector));
