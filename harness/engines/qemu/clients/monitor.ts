// Registers and memory, through QEMU's monitor.

import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { type InterruptControllers, parseLocalApic, parsePics } from '../../../../capture/interrupt-controllers.ts';
import { parseAllRegisters } from '../../../../capture/logs/info-registers.ts';
import { EnvironmentError, InputError } from '../../../../errors/errors.ts';
import { fitting, hex, toBytes } from '../../../../x86/numbers.ts';
import type { Msrs, Registers } from '../../../../x86/registers.ts';
import type { Machine } from '../../machine.ts';
import { readMsrs } from './migration.ts';
import { type Qmp, QmpRefusal } from './qmp.ts';

/** Up to this size, text over the monitor is quicker than a file. */
const SMALL = 512;

export abstract class QemuMachine implements Machine {
  private reads = 0;

  /** Without a `folder` that QEMU can write to, memory comes as text. */
  constructor(
    protected readonly qmp: Qmp,
    private readonly folder?: string,
  ) {}

  abstract close(): Promise<void>;

  monitor(command: string): Promise<string> {
    return this.qmp.human(command);
  }

  /** Of every CPU, or of that one alone. */
  async registers(cpu?: number): Promise<Registers[]> {
    const text = await this.qmp.human(cpu === undefined ? 'info registers -a' : 'info registers', cpu);
    try {
      const all = parseAllRegisters(text);
      if (all.length > 0) return all;
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
    }
    throw new EnvironmentError(
      `QEMU's answer to "info registers" is not that of an x86-64 CPU:\n${text.slice(0, 400)}`,
    );
  }

  async controllers(): Promise<InterruptControllers> {
    const apics = (await this.registers()).map(async (_, cpu) =>
      parseLocalApic(cpu, await this.qmp.human('info lapic', cpu)),
    );
    const [pics, ...rest] = await Promise.all([this.monitor('info pic'), ...apics]);
    return { pics: parsePics(pics), apics: rest };
  }

  async msrs(): Promise<Msrs[] | undefined> {
    return readMsrs(this.qmp, await this.registers());
  }

  /** Where there is no memory, this gives zeros. */
  async readPhysical(address: bigint, length: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(length);
    bytes.set(await this.read('p', address, length));
    return bytes;
  }

  async readLinear(address: bigint, length: number): Promise<Uint8Array> {
    const bytes = await this.read('', address, length);
    if (bytes.length < length)
      throw new InputError(`the ${length} bytes at linear address ${hex(address)} are not all mapped`);
    return bytes;
  }

  private async read(physical: 'p' | '', address: bigint, length: number): Promise<Uint8Array> {
    fitting('address', address, 64);
    if (this.folder && (length > SMALL || length % 8 !== 0)) {
      // A file of its own, as to write over one makes some file systems wait for the disk.
      const filename = join(this.folder, `m${this.reads++}`);
      const saved = this.qmp
        .execute(`${physical}memsave`, { val: address, size: length, filename })
        .then(() => readFileSync(filename))
        .finally(() => rmSync(filename, { force: true }));
      return saved.catch((error: unknown) => {
        if (error instanceof QmpRefusal && /Invalid addr/i.test(error.message)) return new Uint8Array();
        throw error instanceof QmpRefusal ? new EnvironmentError(error.message) : error;
      });
    }
    const text = await this.monitor(`x${physical}/${Math.ceil(length / 8)}gx ${hex(address)}`);
    return toBytes((text.match(/(?<= )0x[\da-f]{16}/g) ?? []).map(BigInt)).subarray(0, length);
  }
}
