import type { Registers } from '../../gdt/moment.ts';

const MOST_REMEMBERED = 1000;
/** A timer interrupt shows something new now and then. So much of that is forgiven at each look. */
const FORGIVEN = 0.25;

/** Measures how long the CPUs have shown nothing new. A halted CPU shows nothing. */
export class Sameness {
  private readonly seen = new Set<string>();
  private since = performance.now();
  private novelty = 0;

  constructor(private readonly keyOf: (registers: Registers) => string) {}

  /** Takes one more look, and gives the time in milliseconds. */
  lasted(all: readonly Registers[]): number {
    const fresh = all
      .flatMap((registers) => (registers.halted ? [] : this.keyOf(registers)))
      .filter((key) => !this.seen.has(key));
    if (this.seen.size > MOST_REMEMBERED) this.seen.clear();
    for (const key of fresh) this.seen.add(key);
    if (fresh.length > 0 && this.novelty > 0) this.restart();
    this.novelty = fresh.length > 0 ? 1 : Math.max(0, this.novelty - FORGIVEN);
    return fresh.length > 0 ? 0 : performance.now() - this.since;
  }

  restart(): void {
    this.since = performance.now();
  }
}
