// A kernel in QEMU that a test drives.

import { InputError, quoted } from '../../errors/errors.ts';
import { checkKeys } from '../../errors/known-keys.ts';
import { listOf } from '../../inputs/list-of.ts';
import type { Result } from '../../report/result.ts';
import { withSuccessCode } from '../../report/result.ts';
import type { Table } from '../../tables/table.ts';
import type { CheckOptions } from '../check/options.ts';
import { locationOf, patternOf } from '../check/options.ts';
import { checkMachineOptions } from '../engines/machine.ts';
import { chordsOf } from '../engines/qemu/clients/keyboard.ts';
import { matchingLine } from '../engines/serial.ts';
import type { SentInput } from '../recording/input-feeder.ts';
import { screenText } from '../recording/printed-text.ts';
import type { RunPlan } from '../recording/run-plan.ts';
import { patternText } from '../recording/run-plan.ts';
import type { Emulator } from '../recording/start-emulator.ts';
import type { LiveGate, LiveRegisters } from './inspect.ts';
import { Inspector } from './inspect.ts';
import type { LiveRun, WaitError } from './live-run.ts';
import { Transcript } from './transcript.ts';

export interface WaitOptions {
  /** In seconds. By default that of `launch`, or 30. */
  readonly timeout?: number;
  /** A regular expression. The wait fails if it matches first. */
  readonly failOn?: string | RegExp;
  /** By default the first serial port. 'debugcon' is port 0xe9. */
  readonly on?: 'serial' | 'debugcon' | 'screen';
}

/** A symbol, or a linear address. */
type Location = string | bigint | number;

/** @internal */
export interface LiveParts {
  readonly path: string;
  readonly plan: RunPlan & { readonly sent: SentInput[] };
  readonly emulator: Emulator;
  readonly run: LiveRun;
  readonly options: CheckOptions;
  /** Ends QEMU, and removes its files. */
  readonly end: () => Promise<void>;
}

const PORT_NAMES = { serial: 'the serial port', debugcon: 'the debug console', screen: 'the screen' } as const;

export class LiveKernel {
  private readonly ports = { serial: new Transcript(), debugcon: new Transcript() };
  private readonly inspector: Inspector;
  private last: Promise<unknown> = Promise.resolve();
  private closing?: Promise<void>;
  private calls = 0;
  private sentAtMs = 0;
  /** The screen up to the end of the last match there. */
  private screenRead = '';

  /** @internal */
  constructor(private readonly parts: LiveParts) {
    const { guest, consoles } = parts.emulator;
    this.inspector = new Inspector(guest);
    for (const port of ['serial', 'debugcon'] as const) {
      const own = consoles.all.find(({ name }) => name === PORT_NAMES[port]);
      if (own) own.onText = (text) => this.ports[port].add(text);
    }
  }

  /** All that the first serial port has printed. */
  get serial(): string {
    return this.ports.serial.text;
  }

  /** Runs the guest until it has printed this. The search starts at the end of the last match. */
  waitFor(wanted: string | RegExp, options: WaitOptions = {}): Promise<RegExpExecArray> {
    return this.inTurn('waitFor', async () => {
      checkWaitOptions('waitFor', options, ['timeout', 'failOn', 'on']);
      const { on = 'serial', timeout } = options;
      if (!Object.hasOwn(PORT_NAMES, on))
        throw new InputError(`waitFor: "on" is "serial", "debugcon" or "screen", not ${quoted(String(on))}`);
      const [pattern, failOn] = [searchPattern(wanted), patternOf(options.failOn)];
      const port = on === 'screen' ? undefined : this.ports[on];
      let [match, failed, screen] = [null as RegExpExecArray | null, undefined as string | undefined, ''];
      const search = (text: string): boolean => {
        match ??= port ? port.find(pattern) : pattern.exec(text);
        failed ??= failOn && matchingLine(failOn, text, match?.index);
        return match !== null || failed !== undefined;
      };
      const hasGrown = port?.growth();
      await this.parts.run.wait({
        name: `${patternText(wanted)} on ${PORT_NAMES[on]}`,
        timeout,
        isPrinted:
          port && (() => match !== null || failed !== undefined || (hasGrown?.() === true && search(port.rest))),
        bytesToGo: port && (() => (typeof wanted === 'string' ? port.bytesToGo(wanted) : 1)),
        isMet: async () => {
          if (!port && !match) screen = await screenText(this.parts.emulator.guest);
          search(port?.rest ?? screen.slice(readLength(this.screenRead, screen)));
          return match !== null;
        },
        failure: () => (failed === undefined ? undefined : { on: PORT_NAMES[on], text: failed }),
      });
      const found = match as unknown as RegExpExecArray;
      if (port) port.consume(found);
      else this.screenRead = screen.slice(0, readLength(this.screenRead, screen) + found.index + found[0].length);
      return found;
    });
  }

  /** Runs the guest until a CPU is about to run the instruction there. */
  runTo(place: Location, options: Pick<WaitOptions, 'timeout'> = {}): Promise<void> {
    return this.inTurn('runTo', () => {
      checkWaitOptions('runTo', options, ['timeout']);
      const until = this.locate(place, 'runTo');
      return this.parts.run.wait({ name: until.name, until, ...options });
    });
  }

  /** Runs the guest until it ends QEMU, and gives QEMU's exit status. The guest can still be read. */
  waitForExit(options: Pick<WaitOptions, 'timeout'> = {}): Promise<number> {
    return this.inTurn('waitForExit', async () => {
      checkWaitOptions('waitForExit', options, ['timeout']);
      await this.parts.run.wait({ name: 'its exit', isExit: true, ...options });
      return this.parts.run.reached.stop.status ?? 0;
    });
  }

  /** Input for the first serial port. The guest gets it during the next waits, as fast as it reads. */
  async type(text: string | Uint8Array): Promise<void> {
    if (typeof text !== 'string' && !(text instanceof Uint8Array)) throw new InputError('type takes a text or bytes');
    this.send('type', { text });
  }

  /** The same for the keyboard. Each is the name of a key, such as "ret" or "ctrl-c", or else text. */
  async press(keys: string | readonly string[]): Promise<void> {
    this.send('press', { chords: listOf(keys).flatMap(chordsOf) });
  }

  registers(cpu = 0): Promise<LiveRegisters> {
    return this.inTurn('registers', () => this.inspector.registers(cpu));
  }

  address(symbol: string): bigint {
    this.refuseIfClosed('address');
    return this.locate(symbol, 'address').address;
  }

  /** Through the paging of the first CPU. */
  read(place: Location, length: number): Promise<Buffer> {
    return this.inTurn('read', () => this.inspector.read(this.locate(place, 'read').address, length));
  }

  write(place: Location, bytes: Uint8Array | readonly number[]): Promise<void> {
    return this.inTurn('write', () => {
      if (!(bytes instanceof Uint8Array) && !(Array.isArray(bytes) && bytes.every((byte) => (byte & 0xff) === byte)))
        throw new InputError('write takes bytes: a Uint8Array, or numbers from 0 to 255');
      if (this.parts.run.reached.stop.status !== undefined) throw new InputError('write: the guest has ended');
      return this.inspector.write(this.locate(place, 'write').address, Uint8Array.from(bytes));
    });
  }

  gdt(cpu = 0): Promise<Table> {
    return this.inTurn('gdt', () => this.inspector.gdt(cpu));
  }

  /** The fields by the manual's names in lower case: `esp0`, `ss0`, `rsp0`, `ist1`. */
  tss(cpu = 0): Promise<Record<string, bigint>> {
    return this.inTurn('tss', () => this.inspector.tss(cpu));
  }

  /** One for each vector within the IDT's limit. */
  idt(cpu = 0): Promise<LiveGate[]> {
    return this.inTurn('idt', () => this.inspector.idt(cpu));
  }

  /** The VGA's text screen. */
  screen(): Promise<string> {
    return this.inTurn('screen', () => screenText(this.parts.emulator.guest));
  }

  /** The answer of QEMU's monitor. */
  monitor(command: string): Promise<string> {
    return this.inTurn('monitor', () => this.parts.emulator.guest.monitor(command));
  }

  /** What `check` would say of the run so far. */
  audit(): Promise<Result> {
    const { run, options } = this.parts;
    return this.inTurn('audit', async () => withSuccessCode(await run.audit(), options.successCode, options));
  }

  /** @internal Ends the wait that is under way, as its time-out would. */
  interrupt(): void {
    this.parts.run.isInterrupted = true;
  }

  /** @internal */
  lateCrash(): Promise<WaitError | undefined> {
    return this.closing ? Promise.resolve(undefined) : this.inTurn('close', () => this.parts.run.lateCrash());
  }

  /** @internal Whether a wait is under way. */
  get isBusy(): boolean {
    return this.calls > 0;
  }

  /** Ends QEMU. A wait that is under way rejects. */
  close(): Promise<void> {
    this.closing ??= this.parts.end();
    return this.closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private locate(place: Location, call: string): ReturnType<typeof locationOf> {
    if (!['string', 'bigint', 'number'].includes(typeof place))
      throw new InputError(`${call} takes a symbol or an address`);
    return locationOf(this.parts.path, this.parts.plan.symbolMap, place, call);
  }

  private send(call: string, input: Pick<SentInput, 'text' | 'chords'>): void {
    this.refuseIfClosed(call);
    const { plan, emulator, run } = this.parts;
    plan.sent.push({ ...input, printed: emulator.consoles.length, ranMs: run.ranMs - this.sentAtMs });
    this.sentAtMs = run.ranMs;
    emulator.input?.send(input);
  }

  private refuseIfClosed(call: string): void {
    if (this.closing) throw new InputError(`${call}: the machine for ${this.parts.path} is closed`);
    this.parts.options.signal?.throwIfAborted();
  }

  /** Calls take their turns. Only one that is under way keeps Node from exiting. */
  private inTurn<Value>(call: string, work: () => Promise<Value>): Promise<Value> {
    const timer = setInterval(() => {}, 2 ** 30);
    this.calls++;
    const done = this.last
      .then(() => this.refuseIfClosed(call))
      .then(work)
      .catch((error: unknown) => {
        this.refuseIfClosed(call);
        throw error;
      })
      .finally(() => {
        this.calls--;
        clearInterval(timer);
      });
    this.last = done.catch(() => {});
    return done;
  }
}

function checkWaitOptions(call: string, options: WaitOptions, known: readonly string[]): void {
  checkKeys(`the options of ${call}`, options, known);
  checkMachineOptions({ timeout: options.timeout });
}

function searchPattern(wanted: string | RegExp): RegExp {
  if (wanted instanceof RegExp) return new RegExp(wanted, wanted.flags.replace(/[gy]/g, ''));
  if (typeof wanted !== 'string' || wanted === '')
    throw new InputError('waitFor takes a text that is not empty, or a RegExp');
  return new RegExp(wanted.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&'));
}

/** How much of the screen has been read. Lines may have scrolled off its top since. */
function readLength(read: string, screen: string): number {
  const lines = read.split('\n');
  return lines.map((_, from) => lines.slice(from).join('\n')).find((kept) => screen.startsWith(kept))?.length ?? 0;
}
