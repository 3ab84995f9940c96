// Whether the kernel comes back from an exception. It goes by where the CPU runs next, as a handler may do anything to
// its stack.

import { linearIp } from '../../x86/registers.ts';
import type { Fault } from '../cpu-state.ts';
import type { ExceptionOutcome } from './events.ts';

/** Code that runs only if the interrupted work goes on: the next instruction, or a caller with this stack pointer. */
export interface Resumption {
  readonly address: bigint;
  readonly sp?: bigint;
}

export interface OpenException {
  fault: Fault;
  resumptions?: readonly Resumption[];
}

const MOST_OPEN = 32;
const MOST_INTERRUPTED = 4096;
/** An IRET of up to so many bytes that returns to the next instruction only reloads CS, or serialises. */
const IRET_BYTES = 3n;

/** A 32-bit address wraps, and QEMU does not always wrap it. */
const low = (address: bigint): bigint => BigInt.asUintN(32, address);

export class ExceptionOutcomes<Entry extends OpenException> {
  /** The exceptions that the kernel has not come back from, oldest first. */
  open: Entry[] = [];
  private readonly interruptions = new Set<bigint>();

  constructor(private readonly settle: (entry: Entry, fate: ExceptionOutcome) => void) {}

  raised(entry: Entry): void {
    if (this.open.length === 0) this.interruptions.clear();
    this.open.push(entry);
    // The first may be the cause of all that follows.
    if (this.open.length > MOST_OPEN) this.close(this.open.slice(1, 2), 'unknown');
  }

  /** An interrupt in a handler returns into it, which says nothing of the exception. */
  interrupted(address: bigint, bySoftware: boolean): void {
    if (this.open.length === 0) return;
    if (this.interruptions.size > MOST_INTERRUPTED) this.interruptions.clear();
    for (const length of bySoftware ? [1n, 2n] : [0n]) this.interruptions.add(low(address + length));
  }

  /** IRET, SYSRET or SYSEXIT at `site` has gone to `target`. */
  returned(cpu: number, site: bigint, target: bigint): void {
    // A task may go on on another CPU.
    const retried = this.open.findLast(({ fault }) => low(linearIp(fault.registers)) === low(target));
    if (retried) {
      this.close(this.since(retried).slice(1), 'carried-on');
      this.close([retried], 'mended');
      return;
    }
    const mine = this.open.filter(({ fault }) => fault.cpu === cpu);
    if (this.interruptions.has(low(target)) || (target > site && target - site <= IRET_BYTES)) return;
    this.close(mine.slice(-1), 'carried-on');
  }

  /** The CPU is about to run the instruction at `address`. */
  passed(address: bigint, sp?: bigint): void {
    const resumed = this.open.find(({ resumptions }) =>
      resumptions?.some((each) => low(each.address) === low(address) && (each.sp === undefined || each.sp === sp)),
    );
    if (resumed) this.close(this.since(resumed), 'carried-on');
  }

  /** No handler runs in ring 3. */
  ranUserCode(cpu: number): void {
    this.close(
      this.open.filter(({ fault }) => fault.cpu === cpu),
      'carried-on',
    );
  }

  /** This one, and those that were raised in its handler. */
  private since(entry: Entry): Entry[] {
    return this.open.slice(this.open.indexOf(entry)).filter(({ fault }) => fault.cpu === entry.fault.cpu);
  }

  private close(entries: readonly Entry[], fate: ExceptionOutcome): void {
    this.open = this.open.filter((entry) => !entries.includes(entry));
    for (const entry of entries) this.settle(entry, fate);
  }
}
