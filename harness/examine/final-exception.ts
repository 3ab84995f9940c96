// Which exception, if any, a run has ended in. The guest must stand still.

import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { blamedSelector } from '../../diagnosis/crash-suspects.ts';
import { isTableFault } from '../../diagnosis/earlier-states.ts';
import { culpritOf, fatalOf } from '../../diagnosis/fatal-exception.ts';
import { isStrayAccess } from '../../diagnosis/refused-program.ts';
import { mayBeMeant } from '../../diagnosis/rules/crash-rules.ts';
import { PhysicalMemory } from '../../x86/paging.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import { GP, NP, PF, SS, TS, vectors } from '../../x86/vectors.ts';
import type { Guest } from '../engines/machine.ts';
import { type ExceptionTracker, LOOPING } from '../recording/exceptions/exception-tracker.ts';
import { withInstruction } from '../recording/exceptions/fault-details.ts';
import { firstOnStack } from '../recording/exceptions/stack-frames.ts';
import type { Run } from '../recording/run.ts';

export interface FinalException {
  readonly fault: Fault;
  /** The CPU and its tables at the exception, where they were read then. */
  readonly state?: CpuCapture;
}

/** The rest are a kernel's everyday tools. */
const SERIOUS: readonly number[] = [
  vectors.divideError,
  vectors.invalidOpcode,
  vectors.doubleFault,
  TS,
  NP,
  SS,
  GP,
  PF,
  vectors.alignmentCheck,
];

export const isMeant = ({ fault, state }: FinalException): boolean => mayBeMeant(fault) && !isTableFault(fault, state);

export class FinalExceptionFinder {
  private readonly guest: Guest;
  private readonly exceptions: ExceptionTracker;

  constructor(private readonly run: Run) {
    this.guest = run.guest;
    this.exceptions = run.recorder.exceptions;
  }

  /** Whether some handler has yet to come back, so that a verdict would be early. */
  get isPending(): boolean {
    return this.guest.showsReturns && fatalOf(this.exceptions.open) !== undefined;
  }

  /** Whether `stuck` may find anything. */
  get mayBeStuck(): boolean {
    return this.exceptions.open.length > 0 || this.retried !== undefined;
  }

  /** The exception that a crash goes back to. */
  async behind(crash: Fault): Promise<FinalException> {
    const { guest, exceptions } = this;
    if (crash.end === 'abort') return { fault: crash };
    await guest.settle();
    if (!guest.showsReturns) return { fault: crash.end === 'triple-fault' ? await this.firstOf(crash) : crash };
    const earlier = await this.onDeadCpu(crash);
    if (earlier) return earlier;
    const memory = exceptions.open.length > 0 && !guest.aborted ? new PhysicalMemory(guest) : undefined;
    const { instruction } = await withInstruction(crash, this.run.boot.symbolMap, memory);
    return culpritOf(crash, exceptions.open, instruction?.operation?.op === 'iret');
  }

  /** The exception that the kernel has not come back from. Unless it is `atRest`, it may yet. One that `waits` is not dead. */
  async stuck(atRest: boolean, waits = false): Promise<FinalException | undefined> {
    const { guest } = this;
    await guest.settle();
    if (!guest.showsReturns) {
      const fault = await this.stillOnStack(atRest);
      return fault && { fault };
    }
    const { open } = this.exceptions;
    const fatal = fatalOf(open);
    if (fatal) return fatal;
    const { retried } = this;
    const mayStillLoop = atRest || guest.tracePlugin !== undefined;
    if (retried && mayStillLoop && !(await guest.registers()).every(({ halted }) => halted)) return { fault: retried };
    // A kernel that has put an end to a process is in no handler, and then the frame is gone.
    const last = open.at(-1);
    // Or it goes on to its monitor, on the same stack.
    if (!last || (waits && isStrayAccess(last.fault))) return undefined;
    const now = (await guest.registers())[last.fault.cpu];
    return now && (atRest || now.halted) && (await this.isOnStack(now, last.fault)) ? last : undefined;
  }

  /** An exception from before the crash, in whose handler another CPU has stopped for good. */
  private async onDeadCpu(crash: Fault): Promise<FinalException | undefined> {
    const { open } = this.exceptions;
    const firstOwn = open.findIndex(({ fault }) => fault.cpu === crash.cpu);
    const first = fatalOf(firstOwn < 0 ? open : open.slice(0, firstOwn));
    if (!first || isMeant(first) || this.guest.aborted || this.guest.hasQuit) return undefined;
    const now = (await this.guest.registers())[first.fault.cpu];
    return now && (await this.run.activity.areDead([now])) ? first : undefined;
  }

  private get retried(): Fault | undefined {
    return this.exceptions.retried(LOOPING, this.guest.tracePlugin);
  }

  /** Where returns are not seen: the last exception, if the kernel has stopped in its handler or is back at its instruction. */
  private async stillOnStack(atRest: boolean): Promise<Fault | undefined> {
    const fault = this.exceptions.open.findLast((each) => each.fault.chain.length > 0)?.fault;
    const raised = fault?.chain.map(({ vector }) => vector) ?? [];
    if (!fault || !raised.some((vector) => SERIOUS.includes(vector))) return undefined;
    if (raised.includes(vectors.doubleFault)) return this.firstOf(fault);
    const now = (await this.guest.registers())[fault.cpu];
    if (!now) return undefined;
    const mayBeAtWork = !atRest && (raised[0] === PF || (now.flags & FLAGS.IF) !== 0);
    if (mayBeAtWork) return undefined;
    const isInHandler = await this.isOnStack(now, fault);
    if (this.retried && (isInHandler || now.ip === fault.registers.ip)) return this.retried;
    return isInHandler ? this.firstOf(fault) : undefined;
  }

  /** Where a fault struck inside the handler of an exception that names a selector, that exception is the cause. */
  private async firstOf(fault: Fault): Promise<Fault> {
    const earlier = this.exceptions.open
      .map((each) => each.fault)
      .filter(({ chain: [first], cpu }) => cpu === fault.cpu && first && blamedSelector(first) !== undefined);
    const first = await firstOnStack(fault.registers, new PhysicalMemory(this.guest), earlier);
    return first ? { ...first, end: fault.end } : fault;
  }

  private async isOnStack(now: Registers, fault: Fault): Promise<boolean> {
    return (await firstOnStack(now, new PhysicalMemory(this.guest), [fault])) !== undefined;
  }
}
