// Adds to a new event of the history what the CPU and its tables held then.

import type { NewEvent } from '../../capture/history/event-log.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
import { linearAt } from '../../x86/registers.ts';
import { readQuads, readTables } from './read-cpus.ts';

const NARROW: Readonly<Record<string, 'sysret' | 'sysexit'>> = { '0f07': 'sysret', '0f35': 'sysexit' };

interface Moment {
  readonly registers: Registers;
  readonly memory: PhysicalMemory;
  /** The CPU and its GDT as they were last seen. */
  readonly before?: Registers;
  readonly oldTable?: readonly bigint[];
}

export async function withState(
  event: NewEvent,
  { registers, memory, before, oldTable: table }: Moment,
): Promise<NewEvent> {
  const linear = new LinearMemory(memory, registers);
  if (event.kind === 'lidt') return { ...event, table: await readQuads(linear, registers.idtr, 0x1000) };
  const state = await readTables(event.cpu, registers, linear);
  if (event.kind === 'ltr' || event.kind === 'lldt')
    return { ...event, state, table: event.kind === 'ltr' ? state.table : state.ldt };
  if (event.kind === 'mode' && event.address !== undefined)
    return { ...event, state, narrow: NARROW[Buffer.from(await linear.read(event.address, 2)).toString('hex')] };
  if (event.kind !== 'lgdt') return { ...event, state };
  // LGDT changes no segment register, so they still show how the old table was used.
  const gdtr = before?.gdtr;
  const retired =
    table && gdtr && event.address !== undefined
      ? { ...state, table, registers: { ...state.registers, gdtr } }
      : undefined;
  return { ...event, state, table: state.table?.length ? state.table : undefined, retired };
}

/** The CPU just after an LGDT or LIDT. The pages of its operand, its stack and its table are kept as they were then. */
export interface LoadMoment {
  readonly operand: bigint;
  readonly registers: Registers;
  readonly memory: LinearMemory;
}

/** How much is kept on either side of the operand and the stack pointer. */
const KEPT_BYTES = 64;

export async function loadMoment(operand: bigint, { registers, memory: physical }: Moment): Promise<LoadMoment> {
  const memory = new LinearMemory(physical, registers);
  const places = [operand, linearAt(registers, 'ss', registers.general.rsp ?? 0n)];
  // `PhysicalMemory` keeps each page that it has read.
  await Promise.all(
    places.flatMap((place) =>
      [-KEPT_BYTES, 0].map((from) => memory.read(memory.wrap(place + BigInt(from)), KEPT_BYTES)),
    ),
  );
  return { operand, registers, memory };
}
