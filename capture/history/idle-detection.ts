// When a guest has waited for long enough to be called idle.

import type { Waits } from './waits.ts';

/** A kernel may pause for so many of its own seconds and still do something. */
export const PAUSE_SECONDS = 30;

/** 'undecided' is a guest that is busy, while the test of its loop goes on. */
export type Activity = 'dead' | 'waiting' | 'working' | 'undecided';

/** One look at a running guest. */
export interface Sample {
  /** The time that the guest has had to run in. */
  readonly ms: number;
  readonly activity: Activity;
  /** Grows whenever the guest runs new code, prints or uses a disk. */
  readonly progress: number;
  readonly isHalted: boolean;
  /** Absent where the guest's clock follows the real one. */
  readonly guestSeconds?: number;
}

export interface IdleState {
  /** How long nothing new has happened on the guest's clock, where that is less than a pause may take. */
  readonly onlySeconds?: number;
}

/** Real time that must pass too: a disk answers in real time, and so does another CPU's thread. */
export const STILL_MS = 200;
export class IdleDetector {
  /** The longest time, on the guest's clock, that lay between two samples which showed progress. */
  longestPause = 0;
  /** For how long the guest has shown neither progress nor work. */
  quietMs = 0;
  /** The last sample that showed either, and the last at which the guest's clock had moved. */
  private active?: Sample;
  private ticked?: Sample;

  constructor(private readonly waits: Omit<Waits, 'usersClockMs'>) {}

  /** Takes one more sample. Nothing while the kernel may yet do something, as it may after `pause` seconds. */
  next(sample: Sample, pause = PAUSE_SECONDS): IdleState | undefined {
    const { ms, activity, progress, isHalted, guestSeconds } = sample;
    if (this.active?.progress !== progress || activity === 'working') {
      const lasted = (guestSeconds ?? 0) - (this.active?.guestSeconds ?? guestSeconds ?? 0);
      this.longestPause = Math.max(this.longestPause, lasted);
      this.active = sample;
    }
    if (!this.ticked || this.ticked.guestSeconds !== guestSeconds) this.ticked = sample;
    this.quietMs = ms - this.active.ms;
    if (activity !== 'waiting' || this.quietMs < STILL_MS) return undefined;
    if (guestSeconds === undefined)
      return this.quietMs >= this.waits.realClockMs ? { onlySeconds: Math.floor(this.quietMs / 1000) } : undefined;
    const quiet = guestSeconds - (this.active.guestSeconds ?? 0);
    // With every CPU halted the clock jumps to the next timer. If it stands, there is none.
    if (quiet > pause + 1 || (isHalted && ms - this.ticked.ms >= this.waits.stoppedClockMs)) return {};
    return this.quietMs >= this.waits.slowClockMs ? { onlySeconds: Math.max(0, Math.floor(quiet)) } : undefined;
  }
}
