// QEMU's log as it arrives: exceptions and interrupts, with the plugin's notes between them.

import { type Episode, faultAt, isSequel, parseEpisodes } from '../../../../capture/logs/qemu-log.ts';
import type { Position } from '../../../../capture/position.ts';
import { vectors } from '../../../../x86/vectors.ts';
import type { Delivery } from '../../trace-events.ts';

export interface Note {
  readonly kind: 'note';
  readonly name: string;
  /** Whether the CPU waits for an answer. */
  readonly waits: boolean;
  readonly cpu: number;
  readonly site: bigint;
  readonly next: bigint;
  readonly detail: bigint;
  /** Absent where no execution record is kept. */
  readonly position?: Position;
  readonly deliveries?: readonly Delivery[];
}

const [NOTE_START, NOTE_END] = ['\x01', '\x02'];
/** The last line of a register dump. */
const DUMP_END = '\nEFER=';
const MOST_WAITING = 1 << 16;

export class LogStream {
  /** How often a CPU has come to a HLT that it had not run before. */
  halts = 0;
  private partial = '';
  private waiting = '';
  /** The CPUs that have begun an instruction which a note will report. */
  private readonly begun = new Set<number>();

  /** `onText` gets the log without the notes. */
  constructor(
    private readonly onText: (text: string) => void,
    private readonly onItem: (item: Note | Delivery) => void,
  ) {}

  add(more: string): void {
    const [first = '', ...rest] = (this.partial + more).split(NOTE_START);
    this.partial = '';
    let text = first;
    this.take(first);
    for (const piece of rest) {
      const end = piece.indexOf(NOTE_END);
      if (end < 0) {
        this.partial = NOTE_START + piece.slice(0, 200);
        break;
      }
      const note = parseNote(piece.slice(0, end));
      if (note.name === 'halt') this.halts++;
      else this.pass(note);
      text += piece.slice(end + 1);
      this.take(piece.slice(end + 1));
    }
    this.onText(text);
  }

  private pass(note: Note): void {
    // A CPU that runs code has finished its delivery.
    const deliveries = this.deliveries(note.name === 'mark' ? note.cpu : undefined).map((delivery) => ({
      ...delivery,
      position: note.position,
    }));
    const between = this.begun.delete(note.cpu) && note.name !== 'begun';
    for (const delivery of between ? [] : deliveries) this.onItem(delivery);
    if (note.name === 'begun') this.begun.add(note.cpu);
    else this.onItem(between ? { ...note, deliveries } : note);
  }

  /** Passes on the deliveries that are complete. */
  flush(upTo?: number): void {
    for (const delivery of this.deliveries(undefined, upTo)) this.onItem(delivery);
  }

  /** The last exception among them is that of `cpu`, if that is known. */
  private deliveries(cpu?: number, upTo = this.waiting.length): Delivery[] {
    const dump = this.waiting.lastIndexOf(DUMP_END, upTo);
    const end = dump < 0 ? 0 : this.waiting.indexOf('\n', dump + 1) + 1;
    if (end === 0) return [];
    const episodes = parseEpisodes(this.waiting.slice(0, end));
    this.waiting = this.waiting.slice(end);
    const last = episodes.findLastIndex(({ chain }) => chain.length > 0);
    return episodes.flatMap((_, index) =>
      isSequel(episodes, index + 1) ? [] : deliveryOf(episodes, index, index === last ? cpu : undefined),
    );
  }

  private take(text: string): void {
    this.waiting += text;
    if (this.waiting.length < 2 * MOST_WAITING) return;
    this.flush(this.waiting.length - MOST_WAITING / 4);
    this.waiting = this.waiting.slice(-MOST_WAITING);
  }
}

function parseNote(text: string): Note {
  const [name = '', waits, ...numbers] = text.split(' ');
  const [cpu = 0n, site = 0n, next = 0n, detail = 0n, position] = numbers.map((digits) => BigInt(`0x${digits}`));
  return {
    kind: 'note',
    name,
    waits: waits === '1',
    cpu: Number(cpu),
    site,
    next,
    detail,
    position: position ? Number(position) : undefined,
  };
}

function deliveryOf(episodes: readonly Episode[], index: number, cpu?: number): Delivery {
  const { chain, interrupt, origin } = episodes[index] as Episode;
  const { address, cpl = 0, bySoftware = false } = origin ?? {};
  const vector = interrupt ?? chain[0]?.vector ?? 0;
  // QEMU logs INT3 and INTO as it does INT.
  const isTrap = bySoftware && (vector === vectors.breakpoint || vector === vectors.overflow);
  return {
    kind: 'delivery',
    address,
    cpl,
    bySoftware,
    isException: chain.length > 0 || isTrap,
    vector,
    cpu,
    fault: () => {
      const fault = faultAt(episodes, index, 'handler');
      return fault && isTrap ? { ...fault, chain: [{ vector }], interrupt: undefined } : fault;
    },
  };
}
