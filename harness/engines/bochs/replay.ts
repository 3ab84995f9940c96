// Bochs's log has no registers. But every run is the same, so a second Bochs can stop just before each exception.

import type { Fault } from '../../../capture/cpu-state.ts';
import { range, readNumber } from '../../../x86/numbers.ts';
import { LinearMemory, PhysicalMemory } from '../../../x86/paging.ts';
import { FLAGS } from '../../../x86/register-bits.ts';
import type { Registers } from '../../../x86/registers.ts';
import { codeBits, linearAt, linearIp } from '../../../x86/registers.ts';
import { isProtectionFault, PF } from '../../../x86/vectors.ts';
import type { Recording } from '../machine.ts';
import { type Incident, parseIncidents, parseMisplacedInterrupts } from './debugger-text.ts';
import type { BochsMachine } from './machine.ts';

/** How many exceptions are replayed as they come. Of the later ones, only those that nothing has returned from are. */
const MOST = { pageFault: 8, other: 64, open: 4 } as const;
const [MOST_TEXT, MOST_DEPTH] = [1 << 22, 64];
const HALT_TICKS = 20n;
/** What `show int` prints. */
const TRANSFER = /^(\d{11,20}): (iret|softint|exception)\D*? ([\da-f]{4}):\w+ \((0x[\da-f]{1,16})\)/gm;

interface Frame {
  /** Absent for an interrupt. */
  readonly incident?: Incident;
  isTold?: boolean;
}

export class ExceptionReplay {
  /** Whether some exceptions were passed over. */
  hasSkipped = false;
  private text = '';
  private frames: Frame[] = [];
  private readonly told = { pageFault: 0, other: 0 };
  private machine?: BochsMachine;
  private tick = -1n;
  private last?: Fault;
  private isClosed = false;

  constructor(
    private readonly start: () => BochsMachine,
    private readonly recording: Recording,
    private readonly seconds: number,
  ) {}

  add(line: string): void {
    if (this.text.length < MOST_TEXT) this.text += line;
    else this.hasSkipped = true;
  }

  /** Tells the listener what has been logged. The exception of a triple fault is left to the first Bochs. */
  async catchUp(hasTripleFault: boolean): Promise<void> {
    const { text } = this;
    this.text = '';
    const exceptions = parseIncidents(text).slice(0, hasTripleFault ? -1 : undefined);
    const incidents = [...exceptions, ...parseMisplacedInterrupts(text)];
    const transfers = [...text.matchAll(TRANSFER)].map(([, tick = '', kind, cs = '', linear = '']) => ({
      tick: BigInt(tick),
      isReturn: kind === 'iret',
      ring: Number.parseInt(cs, 16) & 3,
      next: BigInt(linear),
    }));
    const raisedAt = new Set(incidents.flatMap(({ tick }) => [tick, tick + 1n]));
    const items = [
      ...transfers.filter(({ tick, isReturn }) => !raisedAt.has(tick) || (isReturn && !raisedAt.has(tick - 1n))),
      ...incidents,
    ];
    for (const item of items.sort((a, b) => Number(a.tick - b.tick))) {
      if ('chain' in item) await this.raised(item);
      else if (!item.isReturn) this.frames.push({});
      else if (this.frames.pop()?.isTold || item.ring === 3)
        await this.recording.listener({ kind: 'step', cause: 'return', cpu: 0, site: 0n, next: item.next });
      if (this.frames.length > MOST_DEPTH) this.frames.splice(MOST_DEPTH / 2, 1);
    }
  }

  /** Tells of the exceptions that were passed over, and whose handlers are still at work. */
  async settle(): Promise<void> {
    const open = this.frames.filter(({ incident, isTold }) => incident && !isTold && this.counts(incident));
    for (const frame of open.slice(-MOST.open)) await this.tell(frame);
  }

  /** The CPU at an exception. Nothing if the replay is past it. */
  private async faultAt({ tick, cpu, chain, interrupt, reason }: Incident): Promise<Fault | undefined> {
    if (tick <= this.tick || this.isClosed) return tick === this.tick ? this.last : undefined;
    this.machine ??= this.start();
    const { machine } = this;
    const stopAt = async (when: bigint): Promise<bigint> => {
      await machine.monitor(`sba ${when}`);
      return BigInt(/Next at t=(\d+)/.exec(await machine.monitor('c', this.seconds))?.[1] ?? when);
    };
    // Bochs does not stop while the CPU is halted, and the two runs may leave a halt a few ticks apart.
    const early = chain.length === 0 && tick > this.tick + 2n * HALT_TICKS ? tick - HALT_TICKS : undefined;
    this.tick = tick;
    const wasHalted = early !== undefined && (await stopAt(early)) > early + 1n;
    if (!wasHalted) await stopAt(tick);
    const now = (await machine.registers())[cpu];
    const registers = now && wasHalted ? await beforeWaking(now, machine) : now;
    this.last = registers && { end: 'handler', cpu, chain, interrupt, registers, engineSays: reason };
    return this.last;
  }

  /** The second Bochs, just before this tick. If it has drifted and goes past, another stops a little sooner. */
  async machineBefore(tick: bigint, mayRetry = true): Promise<BochsMachine> {
    const machine = this.machine ?? this.start();
    [this.machine, this.tick] = [machine, tick];
    try {
      await machine.monitor(`sba ${tick}`);
      await machine.monitor('c', this.seconds);
      return machine;
    } catch (error) {
      if (!mayRetry || this.isClosed) throw error;
      await machine.close();
      this.machine = undefined;
      return this.machineBefore(tick - HALT_TICKS, false);
    }
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.machine?.close();
  }

  private counts({ chain }: Incident): boolean {
    return !this.recording.protectionOnly || chain.some(({ vector }) => isProtectionFault(vector));
  }

  private async raised(incident: Incident): Promise<void> {
    const frame = { incident };
    this.frames.push(frame);
    if (!this.counts(incident)) return;
    const sort = incident.chain[0]?.vector === PF ? 'pageFault' : 'other';
    if (this.told[sort]++ < MOST[sort]) await this.tell(frame);
    else this.hasSkipped = true;
  }

  private async tell(frame: Frame): Promise<void> {
    const fault = frame.incident && (await this.faultAt(frame.incident));
    if (!fault) return;
    frame.isTold = true;
    const { registers, chain, cpu } = fault;
    await this.recording.listener({
      kind: 'delivery',
      address: registers.mode === 'real' ? undefined : linearIp(registers),
      cpl: registers.cpl,
      bySoftware: false,
      isException: chain.length > 0,
      vector: chain[0]?.vector ?? fault.interrupt ?? 0,
      cpu,
      fault: () => fault,
      machine: this.machine,
    });
  }
}

/** The halted CPU, from the frame of the interrupt that woke it. The handler's first instruction may have pushed more. */
async function beforeWaking(now: Registers, machine: BochsMachine): Promise<Registers> {
  const [size, sp = 0n] = [codeBits(now) / 8, now.general.rsp];
  const stack = await new LinearMemory(new PhysicalMemory(machine), now).read(linearAt(now, 'ss', sp), 11 * size);
  const slot = (index: number): bigint => readNumber(stack, index * size, size);
  const first = range(9).find(
    (index) => Number(slot(index + 1)) === now.segments.cs.selector && Number(slot(index + 2)) & FLAGS.IF,
  );
  if (first === undefined) return now;
  const rsp = now.mode === 'long' ? slot(first + 3) : sp + BigInt((first + 3) * size);
  return { ...now, ip: slot(first), flags: Number(slot(first + 2)), general: { ...now.general, rsp } };
}
