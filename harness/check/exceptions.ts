// Follows each exception from its delivery to its fate.

import type { Trail } from '../../gdt/clues.ts';
import type { ExceptionEvent, Fate } from '../../gdt/history/events.ts';
import { Fates, type Raised, type Resumption } from '../../gdt/history/fates.ts';
import type { Journal } from '../../gdt/history/journal.ts';
import type { PhysicalMemory } from '../../gdt/memory/paging.ts';
import { type CpuCapture, type Fault, linearIp } from '../../gdt/moment.ts';
import { isProtectionFault, vectors } from '../../gdt/vectors.ts';
import type { Delivery, Lookout } from '../engines/sightings.ts';
import { readCpu } from './collect.ts';
import { detailed, isProbe, resumptionsOf } from './fault-details.ts';
import type { Run } from './run.ts';

export interface Followed extends Raised {
  /** Of its event in the journal. */
  readonly index?: number;
  readonly allowed: boolean;
  /** Whether it came after the stop. */
  readonly late: boolean;
  /** The deliveries that came before it. */
  readonly earlier: readonly Delivery[];
  state?: CpuCapture;
  trail?: Trail;
}

const WORST_LAST: readonly Fate[] = ['mended', 'unknown', 'carried-on', 'stopped'];
/** How many exceptions are read in full. */
const MOST_STATES = 128;
const MOST_RECENT = 7;

export class Exceptions {
  readonly fates = new Fates<Followed>((entry, fate) => this.settle(entry, fate));
  /** The latest exception, and how often in a row it has come with the same registers. */
  streak?: { readonly fault: Fault; readonly key: string; readonly count: number };
  /** The latest deliveries, oldest first. */
  recent: readonly Delivery[] = [];
  private undescribed: Followed[] = [];
  private states = 0;
  private frozen = false;

  constructor(
    private readonly run: Run,
    private readonly journal: Journal,
  ) {}

  /** Those that the kernel has not come back from. */
  get open(): Followed[] {
    return this.fates.open.filter(({ late, allowed }) => !late && !allowed);
  }

  delivered(delivery: Delivery, cpuOf: () => number): void {
    const { address, cpl, vector, bySoftware, isException } = delivery;
    if (address === undefined) return;
    const earlier = this.recent;
    if (!this.frozen) this.recent = [...earlier.slice(-MOST_RECENT), delivery];
    if (cpl === 3 && this.fates.open.length > 0) this.fates.ranUserCode(cpuOf());
    const isMisplaced = !bySoftware && vector < vectors.firstFree && vector !== vectors.nonMaskable;
    const found = isException || isMisplaced ? delivery.fault() : undefined;
    if (!found) {
      this.fates.interrupted(address, bySoftware);
      return;
    }
    const { places, allows } = this.run;
    const ip = linearIp(found.registers);
    const fault = { ...found, cpu: cpuOf(), symbol: isException ? places.symbolAt(ip) : undefined };
    const [allowed, late] = [allows(ip), this.frozen];
    const index = late
      ? undefined
      : this.journal.add({ kind: 'exception', cpu: fault.cpu, address: ip, fault, fate: 'mended', allowed });
    const entry = { fault, index, allowed, late, earlier };
    this.fates.raised(entry);
    if (late) return;
    this.undescribed = [
      ...this.undescribed.filter((each) => this.fates.open.includes(each) || this.isFirst(each)),
      entry,
    ];
    const key = `${ip} ${fault.chain[0]?.vector} ${fault.chain[0]?.cr2} ${Object.values(fault.registers.general)}`;
    if (isException) this.streak = { fault, key, count: key === this.streak?.key ? this.streak.count + 1 : 1 };
  }

  /** Reads what the log does not hold, for the exceptions that have come since memory could last be read. */
  async describe(memory: PhysicalMemory, lookout?: Lookout): Promise<void> {
    const { places, origins } = this.run;
    for (const entry of this.undescribed.splice(0)) {
      const { registers, cpu, chain } = entry.fault;
      const isOpen = this.fates.open.includes(entry);
      if (!isOpen && !this.isFirst(entry)) continue;
      entry.trail = lookout?.trail(cpu, true);
      if (chain[0]?.vector !== vectors.pageFault) entry.fault = await detailed(entry.fault, places, memory);
      if (isOfTables(entry.fault) && !isProbe(entry.fault) && this.states++ < MOST_STATES)
        entry.state = await readCpu(cpu, registers, memory, origins, places);
      if (isOpen && registers.cpl === 0) entry.resumptions = await resumptionsOf(entry.fault, memory);
      const event = this.eventOf(entry);
      if (event && !event.state && !event.fault.instruction)
        this.journal.amend(entry.index ?? 0, { fault: entry.fault, state: entry.state });
    }
  }

  /** Where the kernel would go on, leaving out the handlers themselves. */
  resumptions(handlers: ReadonlySet<bigint>): Resumption[] {
    return this.fates.open.flatMap((entry) => {
      entry.resumptions = entry.resumptions?.filter(({ address }) => !handlers.has(address));
      return entry.resumptions ?? [];
    });
  }

  freeze(): void {
    this.frozen = true;
  }

  finish(showsReturns: boolean): void {
    for (const entry of this.fates.open) this.settle(entry, showsReturns ? 'stopped' : 'unknown');
  }

  private isFirst(entry: Followed): boolean {
    return isOfTables(entry.fault) && this.eventOf(entry)?.count === 1;
  }

  private eventOf({ index }: Followed): ExceptionEvent | undefined {
    return index === undefined ? undefined : (this.journal.events[index] as ExceptionEvent);
  }

  private settle(entry: Followed, seen: Fate): void {
    const event = this.eventOf(entry);
    if (event && WORST_LAST.indexOf(seen) > WORST_LAST.indexOf(event.fate))
      this.journal.amend(entry.index ?? 0, { fate: seen });
  }
}

/** Whether a table may be its cause. */
const isOfTables = ({ chain, interrupt }: Fault): boolean =>
  chain.length > 1 ||
  (chain.length > 0 && interrupt !== undefined) ||
  chain.some(({ vector }) => isProtectionFault(vector));
