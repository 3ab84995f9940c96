// A handler that faults is entered again and again, and its stack runs over everything below it. By the time QEMU
// gives up, the first exception has long left the end of the log, so it is picked out as the log goes by.

import type { Fault } from '../../../capture/cpu-state.ts';
import { faultAt, parseEpisodes } from '../../../capture/logs/qemu-log.ts';
import { vectors } from '../../../x86/vectors.ts';

const DELIVERY = /: v=([\da-f]{2}) e=\w+ i=([01]) .* SP=\w+:([\da-f]{1,16})/g;
const [DEPTH, MOST_FRAME, KEPT] = [12, 0x1000n, 1 << 15];
/** Enough to hold the line that announces an exception. */
const LEAD = 100;

export class NestedExceptions {
  /** The first exception, once there is no doubt. */
  first?: Fault;
  private text = '';
  private scanned = 0;
  private start = 0;
  private depth = 0;
  private sp = 0n;

  add(more: string): void {
    if (this.first) return;
    this.text += more;
    const end = this.text.lastIndexOf('\n') + 1;
    for (const { 1: vector = '', 2: software, 3: pointer, index } of this.text
      .slice(this.scanned, end)
      .matchAll(DELIVERY)) {
      const sp = BigInt(`0x${pointer}`);
      const isException = software === '0' && Number.parseInt(vector, 16) <= vectors.simd;
      const nested = isException && this.depth > 0 && sp < this.sp && this.sp - sp <= MOST_FRAME;
      if (!nested) this.start = Math.max(0, this.scanned + index - LEAD);
      this.depth = nested ? this.depth + 1 : Number(isException);
      this.sp = sp;
      if (this.depth < DEPTH) continue;
      const episodes = parseEpisodes(this.text.slice(this.start));
      // Demand paging walks down a stack too, but ring 0 does not fault so often at one place.
      const [last, before] = [DEPTH - 2, DEPTH - 3].map((at) => faultAt(episodes, at, 'loop')?.registers);
      if (last?.cpl === 0 && last.ip === before?.ip)
        this.first = faultAt(
          episodes,
          episodes.findIndex(({ chain }) => chain.length > 0),
          'loop',
        );
      if (this.first) return;
      this.depth = 0;
    }
    const cut = Math.max(this.start, end - KEPT);
    [this.text, this.scanned, this.start] = [this.text.slice(cut), end - cut, 0];
  }
}
