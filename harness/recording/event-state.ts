// Adds to a new event of the history what the CPU and its tables held then.

import type { NewEvent } from '../../capture/history/event-log.ts';
import { searchOperand } from '../../diagnosis/search/find-operand.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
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
  symbolMap: SymbolMap,
): Promise<NewEvent> {
  const linear = new LinearMemory(memory, registers);
  const isLoad = event.kind === 'lgdt' || event.kind === 'lidt';
  const misdirection =
    isLoad && event.operand !== undefined
      ? await searchOperand(event.kind, event.operand, registers, linear, symbolMap)
      : undefined;
  if (event.kind === 'lidt') return { ...event, misdirection, table: await readQuads(linear, registers.idtr, 0x1000) };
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
  return { ...event, state, table: state.table?.length ? state.table : undefined, retired, misdirection };
}
