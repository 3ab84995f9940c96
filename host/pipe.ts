// Named pipes, for an emulator to write to in place of files. One holds only so much, so a guest cannot fill the disk.

import { constants, openSync } from 'node:fs';
import { Socket } from 'node:net';
import { dirname, join } from 'node:path';
import { findCommand } from './programs.ts';
import { runTool } from './tools.ts';

export const mkfifo = (): string => findCommand('mkfifo') ?? '/usr/bin/mkfifo';

export async function makePipes(paths: readonly string[], signal?: AbortSignal): Promise<void> {
  if (paths[0] !== undefined) await runTool(mkfifo(), paths, { cwd: dirname(paths[0]), signal });
}

/** Opened for writing too, it neither blocks now nor ends before the other side has opened it. */
export const openPipe = (path: string): number => openSync(path, constants.O_RDWR | constants.O_NONBLOCK);

export const pipeStream = (path: string): Socket => new Socket({ fd: openPipe(path), readable: true, writable: false });

export async function namedPipe(folder: string, name: string, signal?: AbortSignal): Promise<Socket> {
  await makePipes([join(folder, name)], signal);
  return pipeStream(join(folder, name));
}
