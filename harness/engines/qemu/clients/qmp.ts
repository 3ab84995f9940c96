// The QEMU Machine Protocol over any stream. It knows no process.

import type { Duplex } from 'node:stream';
import type { Changes } from '../../../../host/waiting.ts';

export interface QmpEvent {
  readonly event: string;
  readonly data?: Readonly<Record<string, unknown>>;
}

interface Message extends Partial<QmpEvent> {
  readonly return?: unknown;
  readonly error?: { readonly desc?: string };
}

/** QEMU understood the command and said no. */
export class QmpRefusal extends Error {}

const MOST_TEXT = 16 << 20;
const WATCHED = ['STOP', 'SHUTDOWN', 'RESET', 'MIGRATION'];

export class Qmp {
  /** The latest events that bear on whether the guest runs. */
  events: QmpEvent[] = [];
  private readonly pending: { reply?: Message }[] = [];
  private partial = '';
  private heard = 0;

  /** `failure` makes the error for a cause. Requests fail when `changes` does. */
  constructor(
    private readonly stream: Duplex,
    private readonly changes: Changes,
    private readonly failure: (cause: string) => Error,
    public seconds: number,
  ) {
    stream.on('data', (bytes: Buffer) => this.receive(bytes.toString('latin1')));
  }

  /** A bigint goes out signed, which is the only form that every QEMU reads exactly. */
  async execute(command: string, args?: Readonly<Record<string, unknown>>): Promise<unknown> {
    const json = (value: unknown): string =>
      typeof value === 'bigint' ? String(BigInt.asIntN(64, value)) : JSON.stringify(value);
    const fields = Object.entries(args ?? {}).map(([name, value]) => `"${name}":${json(value)}`);
    const request: { reply?: Message } = {};
    if (this.pending.length === 0) this.heard = performance.now();
    // Replies come in the order of the requests.
    this.pending.push(request);
    // Requests that are made together go out in one write, which wakes QEMU once.
    this.stream.cork();
    queueMicrotask(() => this.stream.uncork());
    this.stream.write(`{"execute":"${command}"${args ? `,"arguments":{${fields.join(',')}}` : ''}}`);
    const reply = await this.changes.until(() => request.reply, this.seconds * 1000);
    if (!reply) {
      const error = this.failure(`QEMU did not answer ${command} within ${this.seconds} s`);
      this.changes.fail(error);
      throw error;
    }
    if (reply.error) throw new QmpRefusal(`QEMU refused ${command}: ${reply.error.desc}`);
    return reply.return;
  }

  /** A command of the human monitor. Its errors arrive as ordinary text. */
  async human(line: string, cpu?: number): Promise<string> {
    const args = { 'command-line': line, ...(cpu && { 'cpu-index': cpu }) };
    return String(await this.execute('human-monitor-command', args));
  }

  /** How long QEMU has owed an answer. */
  get silenceMs(): number {
    return this.pending.length > 0 ? performance.now() - this.heard : 0;
  }

  /** Takes the first such event out of `events`. */
  take(name: string): QmpEvent | undefined {
    const index = this.events.findIndex(({ event }) => event === name);
    return index < 0 ? undefined : this.events.splice(index, 1)[0];
  }

  private receive(text: string): void {
    this.heard = performance.now();
    const lines = (this.partial + text).split('\n');
    this.partial = lines.pop() ?? '';
    if (this.partial.length > MOST_TEXT) this.garbled(this.partial);
    for (const line of lines) {
      const message = parseMessage(line);
      if (!message) this.garbled(line);
      else if (message.event)
        this.events = [...this.events.slice(-15), message as QmpEvent].filter(({ event }) => WATCHED.includes(event));
      else if ('return' in message || message.error) Object.assign(this.pending.shift() ?? {}, { reply: message });
    }
    this.changes.notify();
  }

  private garbled(text: string): void {
    this.partial = '';
    this.changes.fail(this.failure(`the monitor does not speak QMP: it sent ${JSON.stringify(text.slice(0, 60))}`));
  }
}

function parseMessage(line: string): Message | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return typeof value === 'object' && value !== null ? value : undefined;
  } catch {
    return undefined;
  }
}
