/** Lets one side wait until the other has made a condition true. */
export class Changes {
  private readonly waiters = new Set<() => void>();
  private failure?: Error;

  /** Call after anything that a waiter may look at has changed. */
  notify(): void {
    for (const waiter of this.waiters) waiter();
  }

  /** Rejects every wait, now and later, whose condition does not hold. */
  fail(error: Error): void {
    this.failure ??= error;
    this.notify();
  }

  /** The first value of `look` that is not undefined, or undefined after `ms`. */
  until<Value>(look: () => Value | undefined, ms: number): Promise<Value | undefined> {
    return new Promise((resolve, reject) => {
      const settle = (finish: () => void): void => {
        clearTimeout(timer);
        this.waiters.delete(waiter);
        finish();
      };
      const waiter = (): void => {
        const value = look();
        if (value !== undefined) settle(() => resolve(value));
        else if (this.failure) settle(() => reject(this.failure));
      };
      // After a long computation, input that is already waiting gets its turn before the time-out does.
      const timer = setTimeout(() => setImmediate(() => settle(() => resolve(undefined))), ms);
      this.waiters.add(waiter);
      waiter();
    });
  }
}

/** Runs `work`, and calls `stop` if the signal fires meanwhile. The work then rejects with the signal's reason. */
export async function abortable<Result>(
  signal: AbortSignal | undefined,
  stop: () => unknown,
  work: () => Promise<Result>,
): Promise<Result> {
  signal?.throwIfAborted();
  signal?.addEventListener('abort', stop);
  try {
    return await work();
  } finally {
    signal?.removeEventListener('abort', stop);
    signal?.throwIfAborted();
  }
}
