import { constants, openSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { findCommand } from './programs.ts';
import { runTool } from './tools.ts';

/** A named pipe for an emulator to write to in place of a file. It holds only so much, so a guest cannot fill the disk. */
export async function namedPipe(folder: string, name: string, signal?: AbortSignal): Promise<Socket> {
  await runTool(findCommand('mkfifo') ?? '/usr/bin/mkfifo', [name], { cwd: folder, signal });
  // Opened for writing too, it neither blocks now nor ends before the emulator has opened it.
  return new Socket({
    fd: openSync(join(folder, name), constants.O_RDWR | constants.O_NONBLOCK),
    readable: true,
    writable: false,
  });
}
