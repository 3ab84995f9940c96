// How the QEMU for a guest is started.

import type { Argument } from './command-line/syntax.ts';
import type { QemuConnection } from './process.ts';

export interface QemuSetup {
  /** The machine. They hold no -d and no -D. */
  readonly args: readonly Argument[];
  /** The same, with the options of any -readconfig. */
  readonly described?: readonly Argument[];
  /** Where their relative paths start. */
  readonly cwd: string;
  /** Starts QEMU paused, with a monitor and `GDB_CHARDEV` besides these arguments. */
  readonly start: (args: readonly Argument[]) => QemuConnection;
  /** Named pipes that are there to be taken. */
  readonly sparePipes?: readonly string[];
  readonly usesKvm?: boolean;
  /** For the QEMU of the user's own command, which gdtlab hands back in the end. */
  readonly users?: {
    /** What the user has asked of -d, and who takes the log for them. */
    readonly logItems: readonly string[];
    readonly onLog?: (text: string) => void;
    /** Whether the user is to start the guest. */
    readonly startsPaused: boolean;
  };
}
