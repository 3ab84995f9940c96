// Exceptions without end: one that is raised again and again, or a handler that faults and is entered ever deeper.

import type { Fault } from '../../../capture/cpu-state.ts';
import { linearIp } from '../../../x86/registers.ts';

/** A dozen exceptions, each at most a page further down the stack than the last, are handlers that nest. */
const [NESTED_DEPTH, MOST_FRAME] = [12, 0x1000n];

export class ExceptionLoops {
  /** The first of a run of exceptions that nest without end. Their stack runs over everything below it. */
  nested?: Fault;
  /** The latest exception, and how often in a row it has come with the same registers. */
  repeated?: { readonly fault: Fault; readonly count: number };
  /** The latest exceptions, for as long as each lies below the one before. */
  private descent: Fault[] = [];

  add(fault: Fault): void {
    const { fault: last, count = 0 } = this.repeated ?? {};
    this.repeated = { fault, count: last && keyOf(last) === keyOf(fault) ? count + 1 : 1 };
    const drop = (last?.registers.general.rsp ?? 0n) - (fault.registers.general.rsp ?? 0n);
    this.descent = drop > 0n && drop <= MOST_FRAME ? [...this.descent, fault] : [fault];
    if (this.descent.length < NESTED_DEPTH) return;
    // Demand paging walks down a stack too, but ring 0 does not fault so often at one place.
    const isInOnePlace = fault.registers.cpl === 0 && fault.registers.ip === last?.registers.ip;
    if (isInOnePlace) this.nested ??= this.descent[0];
    this.descent = [];
  }

  /** An interrupt has come between two exceptions. */
  interrupted(): void {
    this.descent = [];
  }
}

const keyOf = ({ registers, chain: [first] }: Fault): string =>
  `${linearIp(registers)} ${first?.vector} ${first?.cr2} ${Object.values(registers.general)}`;
