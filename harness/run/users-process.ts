// The process of a QEMU that the user's command has started. gdtlab is not its parent, and reaches it through sockets.

import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { EnvironmentError } from '../../errors/errors.ts';
import { guard, sendSignal } from '../../host/guardian.ts';
import { isAlive } from '../../host/process-info.ts';
import { removeFolder } from '../../host/scratch.ts';
import { AwaitedSocket } from '../../host/socket.ts';
import { Tail } from '../../host/tail.ts';
import { Changes } from '../../host/waiting.ts';
import { Qmp } from '../engines/qemu/clients/qmp.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { wordsOf } from '../engines/qemu/command-line/syntax.ts';
import type { QemuConnection } from '../engines/qemu/process.ts';
import { GDB_CHARDEV } from '../engines/qemu/process.ts';
import type { Request } from './stand-in.ts';

const POLL_MS = 50;
/** The user may suspend QEMU, or the whole computer, for as long as they like. */
const MONITOR_SECONDS = 20 * 86_400;

/** `before` are lines of shell for the stand-in. */
export function connectTo(
  request: Request,
  folder: string,
  args: readonly Argument[],
  before: readonly string[],
): QemuConnection {
  const [monitor, gdb] = [new AwaitedSocket(join(folder, 'monitor')), new AwaitedSocket(join(folder, 'gdb'))];
  const changes = new Changes();
  const release = guard(request.pid);
  const hasGone = async (): Promise<void> => {
    while (!monitor.isConnected && isAlive(request.pid)) await setTimeout(POLL_MS);
    if (monitor.isConnected) await monitor.closed;
    // What it wrote last is still to be read.
    await setTimeout(1);
  };
  const exited = hasGone().then(() => {
    release();
    process.ended = true;
    changes.fail(new EnvironmentError('QEMU has ended'));
  });
  const process = {
    pid: request.pid,
    changes,
    ended: false,
    output: new Tail(0),
    exited,
    async close(): Promise<void> {
      if (!process.ended) sendSignal(request.pid, 'SIGKILL');
      await exited;
      for (const socket of [monitor, gdb]) socket.close();
      removeFolder(folder);
    },
  };
  const own = ['-S', '-chardev', `socket,id=${GDB_CHARDEV},path=${gdb.path}`, '-qmp', `unix:${monitor.path}`];
  request.answer([...wordsOf(args), ...own], before);
  const qmp = new Qmp(monitor.stream, changes, (cause) => new EnvironmentError(cause), MONITOR_SECONDS);
  const ready = qmp.execute('qmp_capabilities');
  ready.catch(() => {});
  return { process, qmp, ready, gdb: gdb.stream };
}
