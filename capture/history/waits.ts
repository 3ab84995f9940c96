/** For how many milliseconds a guest has to do nothing, before it counts as idle. Tests shorten them. */
export interface Waits {
  /** On the real clock, where a second run on a clock of its own can follow. */
  readonly realClockMs: number;
  /** On the real clock under `run`, where none can. */
  readonly usersClockMs: number;
  /** On its own clock, where that moves slowly, and where it stands. */
  readonly slowClockMs: number;
  readonly stoppedClockMs: number;
}

export const WAITS: Waits = { realClockMs: 1000, usersClockMs: 5000, slowClockMs: 5000, stoppedClockMs: 1000 };
