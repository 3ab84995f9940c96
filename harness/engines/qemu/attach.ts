// A QEMU that somebody else started, through its QMP socket.

import { createConnection, type Socket } from 'node:net';
import { EnvironmentError } from '../../../errors/errors.ts';
import { Changes } from '../../../host/waiting.ts';
import { QemuMachine } from './clients/monitor.ts';
import { Qmp } from './clients/qmp.ts';
import { MONITOR_SECONDS } from './process.ts';

export class AttachedQemu extends QemuMachine {
  /** QEMU's run state when gdtlab came. */
  status = '';
  private closing?: Promise<void>;

  /** `path` is always a Unix socket, even if it looks like a port. */
  static connect(path: string, seconds = MONITOR_SECONDS): AttachedQemu {
    const socket = createConnection({ path: path.startsWith('/') ? path : `./${path}` });
    const changes = new Changes();
    const failure = (cause: string): Error =>
      new EnvironmentError(
        `${path}: ${cause}. Start QEMU with -qmp unix:PATH,server=on,wait=off, and connect nothing else to it`,
      );
    socket.on('error', (error: NodeJS.ErrnoException) => changes.fail(failure(`cannot connect (${error.code})`)));
    socket.on('close', () => changes.fail(failure('QEMU closed the connection')));
    return new AttachedQemu(new Qmp(socket, changes, failure, Math.min(seconds, MONITOR_SECONDS)), socket);
  }

  private constructor(
    qmp: Qmp,
    private readonly socket: Socket,
  ) {
    super(qmp);
  }

  async pause(): Promise<void> {
    await this.qmp.execute('qmp_capabilities');
    this.status = ((await this.qmp.execute('query-status')) as { status?: string }).status ?? '';
    if (this.status === 'running') await this.qmp.execute('stop');
  }

  /** Lets the guest run on. */
  close(): Promise<void> {
    this.closing ??= (async () => {
      try {
        if (this.status === 'running' && !this.socket.destroyed) await this.qmp.execute('cont');
      } finally {
        this.socket.destroy();
      }
    })();
    return this.closing;
  }
}
