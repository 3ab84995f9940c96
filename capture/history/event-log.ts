// Keeps a history within bounds: repeats fold into the first of their kind.

import { range } from '../../x86/numbers.ts';
import { isProtectionFault } from '../../x86/vectors.ts';
import type { Position } from '../position.ts';
import type { HistoryEvent, TableWrite } from './events.ts';

type Uncounted<Event> = Event extends HistoryEvent ? Omit<Event, 'count' | 'latest'> : never;
export type NewEvent = Uncounted<HistoryEvent>;

/** How many different events of one sort a CPU keeps. */
const MOST: Readonly<Record<string, number>> = { lgdt: 64, lidt: 64, lldt: 64, 'table-write': 512 };
const MOST_OTHERS = 256;
/** One instruction that writes ever new values to one entry, as a thread's TLS base is written. */
const MOST_VALUES = 8;

export class EventLog {
  readonly events: HistoryEvent[] = [];
  /** The sorts of which there were too many to keep. */
  readonly overflowed = new Set<string>();
  private readonly indices = new Map<string, number>();
  private readonly tallies = new Map<string, number>();
  private position: Position = 0;
  /** The index of the event that was seen last. */
  private last?: number;

  /** The events that follow are at this position. Without one, they are just later than those before. */
  moveTo(position = this.position + 1): void {
    this.position = Math.max(this.position, position);
  }

  /** Gives the index of the event, or of the earlier one that it repeats. Nothing if there is no room. */
  add(event: NewEvent): number | undefined {
    const known = this.find(event) ?? (event.kind === 'table-write' ? this.foldWrite(event) : undefined);
    if (known !== undefined) return this.repeat(known);
    const sort = sortOf(event);
    if (this.tally(`${event.cpu} ${sort}`) > (MOST[sort] ?? MOST_OTHERS)) {
      this.overflowed.add(sort);
      return undefined;
    }
    // A later change whose instruction is not seen repeats this one.
    for (const each of [event, { ...event, address: undefined }]) this.indices.set(keyOf(each), this.events.length);
    this.last = this.events.push({ ...event, count: 1, latest: this.position }) - 1;
    return this.last;
  }

  find(event: NewEvent): number | undefined {
    return this.indices.get(keyOf(event));
  }

  repeat(index: number): number {
    this.amend(index, { count: (this.events[index]?.count ?? 0) + 1, latest: this.position });
    this.last = index;
    return index;
  }

  /** Adds what was learnt later. */
  amend(index: number, fields: Partial<HistoryEvent>): void {
    Object.assign(this.events[index] ?? {}, fields);
  }

  private foldWrite(write: Uncounted<TableWrite>): number | undefined {
    const like = this.events.flatMap((event, index) =>
      event.kind === 'table-write' &&
      event.address === write.address &&
      event.selector === write.selector &&
      event.base === write.base
        ? { event, index }
        : [],
    );
    const last = like.at(-1);
    // A loop that writes byte by byte makes one change of the entry.
    if (last && last.index === this.last && last.event.after === write.before && areApart(last.event, write)) {
      this.amend(last.index, { after: write.after, count: last.event.count - 1 });
      return last.index;
    }
    return like.length >= MOST_VALUES ? last?.index : undefined;
  }

  private tally(key: string): number {
    const count = (this.tallies.get(key) ?? 0) + 1;
    this.tallies.set(key, count);
    return count;
  }
}

/** Whether two writes change different bytes. */
function areApart(...writes: Uncounted<TableWrite>[]): boolean {
  return range(8).every((byte) =>
    writes.some(({ before, after }) => !(((before ^ after) >> BigInt(8 * byte)) & 0xffn)),
  );
}

/** Page faults must not crowd out the exceptions that a table causes. */
function sortOf(event: NewEvent): string {
  return event.kind === 'exception' && event.fault.chain.some(({ vector }) => isProtectionFault(vector))
    ? 'protection fault'
    : event.kind;
}

function keyOf(event: NewEvent): string {
  // A device interrupts anywhere.
  const anywhere =
    event.kind === 'ring' ? event.vector !== undefined : event.kind === 'exception' && event.fault.chain.length === 0;
  const place = anywhere ? '' : event.address;
  return `${event.kind} ${event.cpu} ${place} ${traitsOf(event)}`;
}

function traitsOf(event: NewEvent): unknown[] {
  switch (event.kind) {
    case 'lgdt':
    case 'lidt':
      return [event.register.base, event.register.limit];
    case 'ltr':
    case 'lldt':
    case 'task-switch':
      return [event.selector, event.register.base, event.register.limit];
    case 'mode':
      return [event.from, event.to];
    case 'loader':
      return [];
    case 'paging':
      return [event.on];
    case 'far-transfer':
      return [event.selector];
    case 'ring':
      return [event.from, event.to, event.vector, event.nulls];
    case 'table-write':
      return [event.base, event.selector, event.after];
    default: {
      const { chain, interrupt } = event.fault;
      return [interrupt, chain.map(({ vector, errorCode }) => `${vector}:${errorCode}`)];
    }
  }
}
