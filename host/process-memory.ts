// The memory of a child process, which Linux lets its parent read.

import { closeSync, openSync, readlinkSync, readSync } from 'node:fs';

/** Nothing where the system does not allow it, or the process does not run a program of this name. */
export function readProcessMemory(pid: number, program: RegExp, address: bigint, length: number): Buffer | undefined {
  let descriptor: number | undefined;
  try {
    if (!program.test(readlinkSync(`/proc/${pid}/exe`))) return undefined;
    descriptor = openSync(`/proc/${pid}/mem`, 'r');
    const bytes = Buffer.alloc(length);
    return readSync(descriptor, bytes, 0, length, address) === length ? bytes : undefined;
  } catch {
    return undefined;
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}
