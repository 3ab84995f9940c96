// What happened in a run, as a set with no order, counts or addresses.

import { hex } from '../../x86/numbers.ts';
import { vectors } from '../../x86/vectors.ts';
import type { Capture } from '../capture.ts';
import { eventsOf } from '../history/events.ts';
import type { Row } from './file.ts';

export const [ONCE, FEW, OFTEN] = ['once', 'a-few-times', 'again-and-again'] as const;
/** Between once and this many, the count may depend on timing, and is never a difference. */
const LEAST_OFTEN = 4;
/** A PIC raises these when a request has gone away, and an APIC its last vector. */
const [SPURIOUS_IRQS, SPURIOUS_VECTOR] = [[7, 15], 0xff];

export interface RunRow {
  readonly name: string;
  readonly row: Row;
  readonly by?: string;
}

/** Whether the run has shown enough to tell what happened in it. */
export const showsEvents = ({ history, isComplete }: Capture): boolean => history !== undefined && isComplete === true;

/** The steps come in the order in which a kernel takes them. */
export function runRows(capture: Capture): RunRow[] {
  const { history, interrupts, isKernelStackUpdated } = capture;
  const ending = { name: 'run end', row: { how: endingOf(capture) } };
  if (!showsEvents(capture)) return [ending];
  const rows = new Map<string, RunRow>();
  const add = (thing: string, symbol?: string, row: Row = { happened: 'yes' }): void => {
    if (!rows.has(thing)) rows.set(thing, { name: `run ${thing}`, row, by: symbol?.replace(/\+0x\w+$/, '') });
  };
  add('history', undefined, { recorded: 'yes' });
  for (const event of history ?? []) {
    if (event.kind === 'mode') add(`mode/${event.to}`, event.symbol);
    if (event.kind === 'lgdt' || event.kind === 'lidt' || event.kind === 'ltr') add(event.kind, event.symbol);
    if (event.kind === 'ring' && event.to > 0) add(`ring/${event.to}`, event.symbol);
    // Any other way back has a vector.
    if (event.kind === 'ring' && event.from === 3 && event.to < 3 && event.vector === undefined) add('call/direct');
  }
  for (const vector of [...(interrupts?.called ?? [])].sort((a, b) => a - b)) add(`call/${hex(vector)}`);
  if (isKernelStackUpdated) add('kernel-stack-updated');
  const exceptions = eventsOf(history, 'exception').flatMap(
    ({
      fault: {
        chain: [first],
        registers,
      },
      engine,
      symbol,
    }) =>
      // Whether a task finds the FPU taken depends on where the timer struck.
      first && !engine && first.vector !== vectors.deviceNotAvailable
        ? { thing: `exception/${first.vector}/ring${registers.cpl}`, symbol }
        : [],
  );
  for (const { thing, symbol } of exceptions.sort((a, b) => a.thing.localeCompare(b.thing, 'en', { numeric: true })))
    add(thing, symbol);
  for (const [vector, count] of [...(interrupts?.devices ?? [])].sort(([a], [b]) => a - b)) {
    const irq = irqOfVector(capture, vector);
    if (irq === undefined ? vector === SPURIOUS_VECTOR : SPURIOUS_IRQS.includes(irq) && count < LEAST_OFTEN) continue;
    add(irq === undefined ? `vector/${hex(vector)}` : `irq/${irq}`, undefined, {
      came: count === 1 ? ONCE : count < LEAST_OFTEN ? FEW : OFTEN,
    });
  }
  return [...rows.values(), ending];
}

function irqOfVector({ controllers }: Capture, vector: number): number | undefined {
  const index = controllers?.pics.findIndex(({ base }) => vector >= base && vector < base + 8) ?? -1;
  return index < 0 ? undefined : 8 * index + (vector & 7);
}

function endingOf({ stop, fault, panic, deadlock }: Capture): string {
  if (fault) return fault.meant ? 'exception-in-ring-3' : 'crash';
  if (panic) return 'panic';
  if (deadlock) return 'stuck';
  if (stop?.status !== undefined) return `exit-${stop.status}`;
  if (stop?.guest) return { dead: 'halt', waiting: 'wait', working: 'time-out' }[stop.guest];
  return stop?.kind === 'reset' ? 'reset' : 'asked-stop';
}
