// Mutes QEMU's exception log in a flood of interrupts, and makes up for the exceptions that it then misses.

import type { Fault } from '../../../capture/cpu-state.ts';
import type { PhysicalMemory } from '../../../x86/paging.ts';
import { FLAGS } from '../../../x86/register-bits.ts';
import type { Registers } from '../../../x86/registers.ts';
import { linearIp } from '../../../x86/registers.ts';
import type { Guest } from '../../engines/machine.ts';
import type { Delivery, InstructionEvent } from '../../engines/trace-events.ts';
import { UNLOGGED } from '../../engines/trace-events.ts';
import type { LiveTables } from '../live-tables.ts';
import type { ExceptionTracker } from './exception-tracker.ts';
import { unloggedException } from './unlogged-exception.ts';

export class MutedLog {
  /** The exceptions that are known only from their frames. */
  private readonly rebuilt = new WeakSet<Registers>();
  /** The handler that was entered for an exception of which nothing is known, until something returns. */
  private lost?: bigint;

  constructor(
    private readonly exceptions: ExceptionTracker,
    private readonly tables: LiveTables,
  ) {}

  /** Whether the end of the run may go back to an exception that the log lacks. */
  hasGap(fault?: Fault): boolean {
    return this.lost !== undefined || (fault !== undefined && this.rebuilt.has(fault.registers));
  }

  returned(): void {
    this.lost = undefined;
  }

  /** An exception that leads to a task, or whose outcome is still open, would be lost. */
  async offered(guest: Guest, registers: Registers): Promise<void> {
    const isSafe =
      registers.mode !== 'real' && !(registers.flags & FLAGS.VM) && !this.tables.hasTaskGates && !this.tables.hasLdt;
    if (isSafe && this.exceptions.outcomes.open.length === 0) await guest.muteLog?.();
  }

  /** The delivery that the log lacks, if there is one and its frame shows it. */
  async missed(
    { cpu, site, next, operand, registers }: InstructionEvent,
    memory: PhysicalMemory,
  ): Promise<Delivery | undefined> {
    if (!registers || operand === UNLOGGED.none) return undefined;
    const candidates = this.tables.handlers.flatMap(({ vector, address }) =>
      BigInt.asUintN(32, address - next) === 0n ? vector : [],
    );
    const place = { from: site, isAtEntry: operand === UNLOGGED.justEntered, gdt: this.tables.gdtOf(cpu) ?? [] };
    const fault = await unloggedException(registers, [...new Set(candidates)], place, memory);
    if (!fault && operand !== UNLOGGED.perhapsOpen) this.lost = next;
    const address = fault && linearIp(fault.registers);
    // Another CPU may have had the log turned on just in time.
    if (!fault || this.exceptions.outcomes.open.some((open) => linearIp(open.fault.registers) === address))
      return undefined;
    this.rebuilt.add(fault.registers);
    const vector = fault.chain[0]?.vector ?? 0;
    return {
      kind: 'delivery',
      address,
      cpl: fault.registers.cpl,
      bySoftware: false,
      isException: true,
      vector,
      cpu,
      fault: () => fault,
    };
  }
}
