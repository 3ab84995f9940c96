// Memory that this process and a child both use.

import { closeSync, constants, ftruncateSync, openSync, statfsSync } from 'node:fs';
import { join } from 'node:path';

/** Linux's flag for a file that has no name, and so cannot be left behind. */
const O_TMPFILE = 0o2000_0000 | constants.O_DIRECTORY;
/** A container's /dev/shm is small, and to fill it ends the child with SIGBUS. */
const LEAST_ROOM = 1 << 30;

export interface SharedMemory {
  readonly descriptor: number;
  /** For a child that runs in the folder, and inherits the descriptor under this number. */
  readonly path: (inherited: number) => string;
}

/** In RAM where the system allows it, as each write to a mapped file on a disk is slower. Otherwise in `folder`. */
export function sharedMemory(folder: string, size: number): SharedMemory {
  const nameless = namelessFile();
  const descriptor = nameless ?? openSync(join(folder, 'ram'), 'w+');
  ftruncateSync(descriptor, size);
  return { descriptor, path: (inherited) => (nameless === undefined ? 'ram' : `/proc/self/fd/${inherited}`) };
}

function namelessFile(): number | undefined {
  let descriptor: number | undefined;
  try {
    if (process.platform !== 'linux') return undefined;
    const { bavail, bsize } = statfsSync('/dev/shm');
    if (bavail * bsize < LEAST_ROOM) return undefined;
    descriptor = openSync('/dev/shm', O_TMPFILE | constants.O_RDWR, 0o600);
    closeSync(openSync(`/proc/self/fd/${descriptor}`, 'r+'));
    return descriptor;
  } catch {
    if (descriptor !== undefined) closeSync(descriptor);
    return undefined;
  }
}
