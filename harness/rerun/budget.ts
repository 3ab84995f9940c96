// The time that all the work after a first run may take.

/** A second run that was not made, or not finished. The message says why, for the report. */
export class NoRerun extends Error {}

const PROGRESS_MS = 100;

export class Budget {
  /** What the time is being spent on. */
  doing = '';
  private readonly ending = new AbortController();
  private readonly start = performance.now();
  private readonly timers: readonly NodeJS.Timeout[];

  constructor(
    private readonly seconds: number,
    private readonly interrupt?: AbortSignal,
    onProgress?: (seconds: number, doing: string) => void,
  ) {
    const show = (): void => {
      if (this.doing) onProgress?.(this.spent, this.doing);
    };
    this.timers = [setTimeout(this.runOut, 1000 * seconds).unref(), setInterval(show, PROGRESS_MS).unref()];
    interrupt?.addEventListener('abort', this.onInterrupt);
    if (interrupt?.aborted) this.onInterrupt();
  }

  /** Fires with a `NoRerun`, when the time is up or the user interrupts. */
  get signal(): AbortSignal {
    return this.ending.signal;
  }

  /** For a long computation to call now and then. Timers and signals get their turn, and it throws once the time is up. */
  readonly check = async (): Promise<void> => {
    await new Promise((resume) => setImmediate(resume));
    if (this.spent >= this.seconds) this.runOut();
    this.signal.throwIfAborted();
  };

  close(): void {
    for (const timer of this.timers) clearTimeout(timer);
    this.interrupt?.removeEventListener('abort', this.onInterrupt);
  }

  private get spent(): number {
    return (performance.now() - this.start) / 1000;
  }

  private readonly runOut = (): void =>
    this.ending.abort(
      new NoRerun(`the second runs ran out of time: together they get the time-out of ${this.seconds} s once more`),
    );

  private readonly onInterrupt = (): void => this.ending.abort(new NoRerun('gdtlab was interrupted'));
}
