// Whether the kernel writes ESP0 or RSP0 again once it has entered ring 3, as it must for each further task.

import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';
import type { Range, StoreEvent } from '../engines/trace-events.ts';

/** ESP0 and RSP0 both start here. */
const OFFSET = 4n;

export class KernelStackWatch {
  isUpdated = false;
  private readonly watched = new Map<number, Range>();

  /** None after the first write, which answers the question. */
  get ranges(): Range[] {
    return this.isUpdated ? [] : [...this.watched.values()];
  }

  /** For a CPU in ring 3. Gives whether there is a new range to watch. */
  async follow(cpu: number, registers: Registers, memory: PhysicalMemory): Promise<boolean> {
    const { selector, base } = registers.segments.tr;
    if (this.isUpdated || this.watched.has(cpu) || isNull(selector)) return false;
    const page = await new LinearMemory(memory, registers).translate(base + OFFSET);
    if (page) this.watched.set(cpu, { linear: base + OFFSET, physical: page.physical, length: 4, gates: false });
    return page !== undefined;
  }

  /** Gives whether the store was to such a field. */
  stored({ physical, size }: StoreEvent): boolean {
    const isHit = [...this.watched.values()].some(
      (range) => physical < range.physical + BigInt(range.length) && physical + BigInt(size) > range.physical,
    );
    this.isUpdated ||= isHit;
    return isHit;
  }
}
