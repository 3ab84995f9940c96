// isa-debug-exit ends QEMU before gdtlab can look, unless the plugin holds the CPU first. So without the plugin a serial
// port stands in for it: that takes a write of any width to its first port, and hands on the low byte at once.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { portAccess } from '../../../x86/model/task-state.ts';
import { LinearMemory, type PhysicalMemory } from '../../../x86/paging.ts';
import { CACHE, FLAGS } from '../../../x86/register-bits.ts';
import type { Registers } from '../../../x86/registers.ts';
import { IO_BITMAP_BYTES } from '../../../x86/tss.ts';
import type { ExitDevice } from './command-line/machine-config.ts';
import { exitDeviceOf } from './command-line/machine-config.ts';
import type { Argument } from './command-line/syntax.ts';

/** Where the real device is moved to, so that the monitor can still end QEMU with the guest's status. */
const SPARE_PORT = 0x5f0;
const IOPL_SHIFT = 12;

export const exitStatusOf = (value: number): number => ((value << 1) | 1) & 0xff;

export async function mayUsePort(registers: Registers, port: number, memory: PhysicalMemory): Promise<boolean> {
  const { cpl, flags, segments } = registers;
  const iopl = flags & FLAGS.VM ? 0 : (flags >> IOPL_SHIFT) & 3;
  if (cpl <= iopl) return true;
  const { selector, base, limit, flags: cached } = segments.tr;
  const bytes = await new LinearMemory(memory, registers).read(base, Math.min(limit + 1, 0x1_0000 + IO_BITMAP_BYTES));
  return portAccess({ cpl, tr: { selector, limit, bytes, bits: cached & CACHE.WIDE_TSS ? 32 : 16 } }, port, 1, iopl).ok;
}

export class ExitPort {
  private readonly file: string;

  constructor(folder: string) {
    this.file = join(folder, 'exit');
    writeFileSync(this.file, '');
  }

  replaceIn(all: readonly Argument[], { port }: ExitDevice): Argument[] {
    return all.flatMap((each) =>
      exitDeviceOf([each])
        ? [
            { name: 'device', value: `isa-serial,index=3,iobase=${port},chardev=gdtlab-exit` },
            { name: 'chardev', value: `file,id=gdtlab-exit,path=${this.file}` },
            { name: 'device', value: `isa-debug-exit,iobase=${SPARE_PORT},iosize=1` },
          ]
        : each,
    );
  }

  /** What QEMU would have exited with, once the guest has written to the port. */
  get status(): number | undefined {
    const [value] = readFileSync(this.file);
    return value === undefined ? undefined : exitStatusOf(value);
  }

  /** The monitor's command that makes QEMU exit so. */
  get exitCommand(): string {
    return `o /b ${SPARE_PORT} ${(this.status ?? 0) >> 1}`;
  }
}
