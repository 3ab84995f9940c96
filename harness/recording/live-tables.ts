// The tables that the CPUs have loaded, and what is written to them.

import type { NewEvent } from '../../capture/history/event-log.ts';
import { gatesOf } from '../../capture/idt-gates.ts';
import { decode } from '../../x86/descriptor.ts';
import { ACCESSED_BIT, BUSY_BIT } from '../../x86/descriptor-layout.ts';
import type { TableRegister } from '../../x86/gdtr.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import { toQuads } from '../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { type Registers, tableMode } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';
import { vectors } from '../../x86/vectors.ts';
import type { Range, StoreEvent } from '../engines/trace-events.ts';

interface WatchedTable {
  readonly kind: 'gdt' | 'ldt' | 'idt';
  readonly cpu: number;
  readonly base: bigint;
  readonly ranges: readonly Range[];
  quads: readonly bigint[];
}

const PAGE = 0x1000n;
/** The gates of the exceptions that the manuals define for ordinary code. */
const GATES = vectors.simd + 1;

export class LiveTables {
  private readonly held = new Map<number, { registers: Registers; tables: WatchedTable[] }>();
  /** The last store to each physical byte's quadword since the tables were read. */
  private readonly stores = new Map<bigint, StoreEvent>();

  get ranges(): Range[] {
    return this.all.flatMap(({ ranges }) => ranges);
  }

  get isDirty(): boolean {
    return this.stores.size > 0;
  }

  get hasLdt(): boolean {
    return this.all.some(({ kind }) => kind === 'ldt');
  }

  /** Whether an exception leads to a task of its own. */
  get hasTaskGates(): boolean {
    return [...this.held].some(([index, { registers, tables }]) => {
      const idt = tables.find(({ kind }) => kind === 'idt')?.quads;
      return gatesOf({ live: { index, registers, idt }, mode: tableMode(registers) }).some(
        ({ gate }) => gate.kind === 'task-gate',
      );
    });
  }

  /** Where the exceptions' handlers start. */
  get handlers(): { vector: number; address: bigint }[] {
    return [...this.held].flatMap(([index, { registers, tables }]) => {
      const [idt, gdt = []] = ['idt', 'gdt'].map((kind) => tables.find((table) => table.kind === kind)?.quads);
      const mode = tableMode(registers);
      return gatesOf({ live: { index, registers, idt }, mode }).flatMap(({ vector, gate }) => {
        const code = decode(gdt[gate.target >> 3] ?? 0n);
        const base = mode === 'protected' && code.kind === 'code' ? code.base : 0n;
        return gate.kind === 'task-gate' ? [] : { vector, address: base + gate.offset };
      });
    });
  }

  /** The CPU's GDT as it was last read. */
  gdtOf(cpu: number): readonly bigint[] | undefined {
    return this.held.get(cpu)?.tables.find(({ kind }) => kind === 'gdt')?.quads;
  }

  stored(store: StoreEvent): void {
    for (const byte of [0, store.size - 1]) this.stores.set((store.physical + BigInt(byte)) >> 3n, store);
  }

  /** Follows the tables that this CPU holds now, wherever its paging has them. */
  async follow(cpu: number, registers: Registers, memory: PhysicalMemory): Promise<void> {
    const linear = new LinearMemory(memory, registers);
    const { gdtr, idtr, segments } = registers;
    const watch = async (kind: WatchedTable['kind'], { base }: TableRegister, size: number): Promise<WatchedTable> => {
      const ranges = await rangesOf(linear, base, size, kind === 'idt');
      const key = (each: readonly Range[]): string =>
        each.map(({ physical, length }) => `${physical} ${length}`).join();
      const shared = this.all.find(
        (table) => table.kind === kind && table.base === base && key(table.ranges) === key(ranges),
      );
      return shared ?? { kind, cpu, base, ranges, quads: await read(ranges, memory) };
    };
    const tables = [await watch('gdt', gdtr, (gdtr.limit + 7) & ~7)];
    const { ldtr } = segments;
    if (!isNull(ldtr.selector)) tables.push(await watch('ldt', ldtr, Math.min(ldtr.limit + 1, 0x1_0000)));
    const gates = GATES * (tableMode(registers) === 'long' ? 16 : 8);
    if (!hasNoIdt(registers)) tables.push(await watch('idt', idtr, Math.min(idtr.limit + 1, gates)));
    this.held.set(cpu, { registers, tables });
  }

  /** Reads every table again, and gives the entries that have changed. */
  async writes(memory: PhysicalMemory): Promise<NewEvent[]> {
    // Another CPU may store meanwhile.
    const stores = new Map(this.stores);
    this.stores.clear();
    const events: NewEvent[] = [];
    const reading = this.all.map(async (table) => ({ table, quads: await read(table.ranges, memory) }));
    for (const { table, quads } of await Promise.all(reading)) {
      const old = table.quads;
      table.quads = quads;
      for (const [index, after] of table.kind === 'idt' ? [] : quads.entries()) {
        const before = old[index] ?? 0n;
        if (before === after) continue;
        const store = [0, 7].map((byte) => stores.get(physicalOf(table, index * 8 + byte) >> 3n)).find(Boolean);
        if (isCpuWrite(before, after)) continue;
        const selector = index * 8 + (table.kind === 'ldt' ? 4 : 0);
        const { base } = table;
        events.push({
          kind: 'table-write',
          cpu: store?.cpu ?? table.cpu,
          address: store?.site,
          selector,
          base,
          before,
          after,
        });
      }
    }
    return events;
  }

  private get all(): WatchedTable[] {
    return [...new Set([...this.held.values()].flatMap(({ tables }) => tables))];
  }
}

/** The CPU sets the accessed bit of a segment, and sets and clears the busy bit of a TSS. */
function isCpuWrite(before: bigint, after: bigint): boolean {
  const { s, kind } = decode(before);
  return s ? after === (before | ACCESSED_BIT) : kind === 'tss' && (before ^ after) === BUSY_BIT;
}

async function rangesOf(memory: LinearMemory, base: bigint, size: number, gates: boolean): Promise<Range[]> {
  const ranges: Range[] = [];
  for (let done = 0; done < size; done += ranges.at(-1)?.length ?? size) {
    const linear = memory.wrap(base + BigInt(done));
    const page = await memory.translate(linear);
    if (!page) break;
    ranges.push({
      linear,
      physical: page.physical,
      length: Math.min(size - done, Number(PAGE - (linear % PAGE))),
      gates,
    });
  }
  return ranges;
}

async function read(ranges: readonly Range[], memory: PhysicalMemory): Promise<bigint[]> {
  return toQuads(Buffer.concat(await Promise.all(ranges.map(({ physical, length }) => memory.read(physical, length)))));
}

function physicalOf({ ranges }: WatchedTable, offset: number): bigint {
  let rest = offset;
  for (const { physical, length } of ranges) {
    if (rest < length) return physical + BigInt(rest);
    rest -= length;
  }
  return -1n;
}
