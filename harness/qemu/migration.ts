// MSRs from QEMU's migration stream, as neither the monitor nor the gdb stub shows them. The stream ends in a JSON
// description of its own fields.

import { createServer } from 'node:net';
import { join } from 'node:path';
import type { Msrs } from '../../gdt/capture.ts';
import { EnvironmentError } from '../../gdt/errors.ts';
import { withScratch } from '../../images/lifetime.ts';
import type { Changes } from '../waiting.ts';
import { type Qmp, QmpRefusal } from './qmp.ts';

/** The CPUs come after the guest's memory, which is not kept. */
const KEPT = 8 << 20;
const SECONDS = 60;

interface Description {
  readonly devices: readonly {
    readonly name: string;
    readonly instance_id: number;
    readonly fields: readonly { readonly name: string; readonly size: number; readonly array_len?: number }[];
  }[];
}

/** The guest must be paused, and stays so. Nothing if this QEMU cannot migrate. */
export function readMsrs(qmp: Qmp, changes: Changes): Promise<Msrs[] | undefined> {
  return withScratch(async (folder) => {
    const pieces: Buffer[] = [];
    let [size, ended] = [0, false];
    const server = createServer((socket) => {
      socket.on('error', () => {});
      socket.on('data', (piece: Buffer) => {
        pieces.push(piece);
        for (size += piece.length; size - (pieces[0]?.length ?? 0) > KEPT; ) size -= pieces.shift()?.length ?? 0;
      });
      socket.on('close', () => {
        ended = true;
        changes.notify();
      });
    });
    const path = join(folder, 'migration');
    await new Promise<void>((resolve, reject) => server.once('error', reject).listen(path, resolve));
    const status = async (): Promise<string> =>
      ((await qmp.execute('query-migrate')) as { status?: string }).status ?? '';
    try {
      const before = (await qmp.execute('query-migrate-parameters')) as Record<string, unknown>;
      await qmp.execute('migrate-set-parameters', { 'max-bandwidth': 2 ** 40 });
      try {
        await qmp.execute('migrate', { uri: `unix:${path}` });
        const deadline = Date.now() + SECONDS * 1000;
        while (!(await changes.until(() => ended || undefined, 50)) && (await status()) !== 'failed') {
          if (Date.now() > deadline) await qmp.execute('migrate_cancel');
        }
      } finally {
        await qmp.execute('migrate-set-parameters', { 'max-bandwidth': before['max-bandwidth'] });
      }
      return (await status()) === 'completed' ? parseMsrs(Buffer.concat(pieces)) : undefined;
    } catch (error) {
      if (error instanceof QmpRefusal) return undefined;
      throw error;
    } finally {
      server.close();
    }
  });
}

export function parseMsrs(stream: Buffer): Msrs[] {
  try {
    const start = stream.lastIndexOf('{"page_size"');
    const { devices } = JSON.parse(stream.toString('latin1', start < 0 ? stream.length : start)) as Description;
    const cpus = devices.filter(({ name }) => name === 'cpu');
    if (cpus.length === 0) throw new Error('it describes no CPU');
    return cpus.map(({ instance_id, fields }) => {
      // A section starts with its name, its instance and its version.
      const header = Buffer.from('\x03cpu\0\0\0\0', 'latin1');
      header.writeUInt32BE(instance_id, 4);
      const section = stream.lastIndexOf(header, start);
      const offsetOf = (wanted: string): number => {
        const index = fields.findIndex(({ name }) => name === wanted);
        if (index < 0 || section < 0) throw new Error(`it lacks ${wanted}`);
        return fields
          .slice(0, index)
          .reduce((sum, field) => sum + field.size * (field.array_len ?? 1), section + header.length + 4);
      };
      return {
        star: stream.readBigUInt64BE(offsetOf('env.star')),
        sysenterCs: stream.readUInt32BE(offsetOf('env.sysenter_cs')) & 0xffff,
      };
    });
  } catch (error) {
    throw new EnvironmentError(`QEMU's migration stream cannot be read: ${(error as Error).message}`);
  }
}
