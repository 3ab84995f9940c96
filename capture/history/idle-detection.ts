// When a kernel has come to rest: a function of what its CPUs show, its history and its own clock.

import { FLAGS } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';

/** A kernel may pause for so many of its own seconds and still do something. */
export const PAUSE_SECONDS = 30;

/** One look at a running guest. */
export interface Sample {
  /** Real time. */
  readonly ms: number;
  readonly cpus: readonly Registers[];
  /** Grows whenever the guest does something that it has not done before. */
  readonly progress: number;
  /** Absent where the guest's clock follows the real one. */
  readonly guestSeconds?: number;
}

export interface IdleState {
  /** 'halted' is for good: interrupts are off. 'circling' is a small loop that counts or polls. */
  readonly kind: 'halted' | 'idle' | 'circling';
  /** How long nothing new has happened on the guest's clock, where that is less than a pause may take. */
  readonly onlySeconds?: number;
}

const [MOST_REMEMBERED, FORGIVEN] = [1000, 0.25];
/** Real time that must pass too: a disk answers in real time, and so does another CPU's thread. */
const [STILL_MS, CIRCLING_MS] = [200, 5000];
/** How long to wait for a clock that is slow, or is the real one. */
const [SLOW_CLOCK_MS, REAL_CLOCK_MS] = [5000, 1000];

/** Measures how long the CPUs have shown nothing new. A halted CPU shows nothing. */
class Sameness {
  private readonly seen = new Set<string>();
  private since?: number;
  private novelty = 0;

  constructor(private readonly keyOf: (registers: Registers) => string) {}

  lasted({ cpus, ms }: Sample): number {
    const fresh = cpus.flatMap((cpu) => (cpu.halted ? [] : this.keyOf(cpu))).filter((key) => !this.seen.has(key));
    if (this.seen.size > MOST_REMEMBERED) this.seen.clear();
    for (const key of fresh) this.seen.add(key);
    // A timer interrupt shows something new now and then, which is forgiven.
    if (this.since === undefined || (fresh.length > 0 && this.novelty > 0)) this.since = ms;
    this.novelty = fresh.length > 0 ? 1 : Math.max(0, this.novelty - FORGIVEN);
    return fresh.length > 0 ? 0 : ms - this.since;
  }
}

export class IdleDetector {
  /** The longest time, on the guest's clock, that lay between two samples which showed progress. */
  longestPause = 0;
  private readonly state = new Sameness(({ ip, general }) => `${ip} ${Object.values(general)}`);
  private readonly place = new Sameness(({ ip, general }) => `${ip >> 12n} ${(general.rsp ?? 0n) >> 8n}`);
  /** The last sample that showed progress, and the last at which the guest's clock had moved. */
  private active?: Sample;
  private ticked?: Sample;

  /** Takes one more sample. Nothing while the kernel may yet do something, as it may after `pause` seconds. */
  next(sample: Sample, pause = PAUSE_SECONDS): IdleState | undefined {
    const { ms, cpus, progress, guestSeconds } = sample;
    if (this.active?.progress !== progress) {
      const lasted = (guestSeconds ?? 0) - (this.active?.guestSeconds ?? guestSeconds ?? 0);
      this.longestPause = Math.max(this.longestPause, lasted);
      this.active = sample;
    }
    if (!this.ticked || this.ticked.guestSeconds !== guestSeconds) this.ticked = sample;
    const quietMs = ms - this.active.ms;
    const [still, circling] = [this.state, this.place].map((each) => Math.min(each.lasted(sample), quietMs)) as [
      number,
      number,
    ];
    // Firmware and kernels halt one CPU with interrupts off while they wake another.
    if (cpus.every(({ halted, flags }) => halted && !(flags & FLAGS.IF)))
      return cpus.length === 1 || still > STILL_MS ? { kind: 'halted' } : undefined;
    const kind = still >= STILL_MS ? 'idle' : circling >= CIRCLING_MS ? 'circling' : undefined;
    if (!kind) return undefined;
    const waited = Math.max(still, circling);
    if (guestSeconds === undefined)
      return (kind === 'idle' ? still : circling) >= REAL_CLOCK_MS
        ? { kind, onlySeconds: Math.floor(waited / 1000) }
        : undefined;
    const quiet = guestSeconds - (this.active.guestSeconds ?? 0);
    // With every CPU halted the clock jumps to the next timer. If it stands, there is none.
    const timeless = cpus.every(({ halted }) => halted) && ms - this.ticked.ms >= REAL_CLOCK_MS;
    if (quiet > pause + 1 || timeless) return { kind };
    return waited >= SLOW_CLOCK_MS ? { kind, onlySeconds: Math.max(0, Math.floor(quiet)) } : undefined;
  }
}
