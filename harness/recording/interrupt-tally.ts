// Counts the interrupts of a run. The history holds only those that change the ring.

import type { InterruptCounts } from '../../capture/capture.ts';
import type { Delivery } from '../engines/trace-events.ts';

/** So many calls may have been the flood for which QEMU's log was muted, and then it hid the devices too. */
const MANY_CALLS = 32;

export class InterruptTally {
  private readonly devices = new Map<number, number>();
  private readonly called = new Set<number>();
  private calls = 0;
  private hasGap = false;

  add({ address, cpl, vector, bySoftware, isException }: Delivery): void {
    const isInRealMode = address === undefined;
    if (isInRealMode || isException) return;
    if (!bySoftware) this.devices.set(vector, (this.devices.get(vector) ?? 0) + 1);
    else if (cpl === 3) this.called.add(vector);
    if (bySoftware) this.calls++;
  }

  /** The log is on again after a flood. */
  unmuted(): void {
    this.hasGap = true;
  }

  /** What came so far was a loader's. */
  clear(): void {
    this.devices.clear();
  }

  counts(isMuted: boolean): InterruptCounts {
    return {
      devices: new Map(this.devices),
      called: new Set(this.called),
      isPartial: this.hasGap || (isMuted && this.calls >= MANY_CALLS),
    };
  }
}
