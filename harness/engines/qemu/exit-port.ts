// isa-debug-exit ends QEMU before gdtlab can look. A serial port at its address stands in for it: that takes a write of
// any width, and hands on the low byte at once.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const DEVICE = /^(driver=)?isa-debug-exit(,|$)/;
const DEFAULT_PORT = '0x501';

export class ExitPort {
  private constructor(readonly file: string) {}

  /** The arguments with that device replaced, and the port if there was one. */
  static replace(args: readonly string[], folder: string): { args: string[]; port?: ExitPort } {
    const at = args.findIndex((value, index) => /^--?device$/.test(args[index - 1] ?? '') && DEVICE.test(value));
    if (at < 0) return { args: [...args] };
    const file = join(folder, 'exit');
    writeFileSync(file, '');
    const base = /[,]iobase=(\w+)/.exec(args[at] ?? '')?.[1] ?? DEFAULT_PORT;
    const standIn = [
      `isa-serial,index=3,iobase=${base},chardev=gdtlab-exit`,
      '-chardev',
      `file,id=gdtlab-exit,path=${file}`,
    ];
    return { args: args.toSpliced(at, 1, ...standIn), port: new ExitPort(file) };
  }

  /** What QEMU would have exited with, once the guest has written to the port. */
  get status(): number | undefined {
    const [value] = readFileSync(this.file);
    return value === undefined ? undefined : ((value << 1) | 1) & 0xff;
  }
}
