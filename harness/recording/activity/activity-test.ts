// A way to tell whether a guest waits or works.

import type { Activity } from '../../../capture/history/idle-detection.ts';
import type { Registers } from '../../../x86/registers.ts';
import type { InstructionEvent } from '../../engines/trace-events.ts';

export interface ActivityTest {
  /** For a guest that is not dead. Without `mayProbe`, it does nothing that slows the guest. */
  next(cpus: readonly Registers[], ms: number, mayProbe: boolean): Promise<Activity>;
  /** The guest has done something new, so what was learnt of its loop no longer holds. */
  restart(): void;
  visit?(event: InstructionEvent): Promise<void> | undefined;
}
