// Tests whether a CPU's loop comes back to the same registers and memory. If it does, it would go round for ever
// without an interrupt or a device, so it waits. plugin/loop-probe.c is the other side.

import { PhysicalMemory } from '../../../x86/paging.ts';
import type { Guest } from '../../engines/machine.ts';
import type { InstructionEvent, TracePlugin } from '../../engines/trace-events.ts';

/** 'polls' never comes back to the same values, but does little else than read a clock or a port. */
export type LoopKind = 'closed' | 'polls' | 'open';

/** A scheduler looks at each slot of its table before it is back where it was. */
const MOST_VISITS = 300;
const [MOST_BLOCKS_A_POLL, MOST_POLL_WORDS, POLL_VISITS] = [8, 16, 8];

export class LoopProbe {
  kind?: LoopKind;
  private readonly number: bigint;
  private readonly seen = new Set<string>();

  constructor(
    private readonly guest: Guest,
    private readonly plugin: TracePlugin,
    readonly cpu: number,
  ) {
    this.number = plugin.probeLoop(cpu);
  }

  async visit({ operand, registers, next }: InstructionEvent): Promise<void> {
    if (this.kind || operand !== this.number || !registers) return;
    const { blocks, polls, words } = this.plugin.probedLoop;
    if (!words) return this.end('open');
    const memory = new PhysicalMemory(this.guest);
    const values = await Promise.all(words.map((word) => memory.read(word, 8)));
    const state = `${next} ${registers.cr3} ${Object.values(registers.general)} ${Buffer.concat(values).toString('latin1')}`;
    if (this.seen.has(state)) return this.end('closed');
    this.seen.add(state);
    const isPolling = polls * MOST_BLOCKS_A_POLL >= blocks && words.length <= MOST_POLL_WORDS;
    if (this.seen.size >= (isPolling ? POLL_VISITS : MOST_VISITS)) this.end(isPolling ? 'polls' : 'open');
  }

  end(kind: LoopKind): void {
    this.kind = kind;
    this.plugin.probeLoop(undefined);
  }
}
