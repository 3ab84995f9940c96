// Breakpoints and changes in a paused guest, through QEMU's gdb stub.

import type { Registers } from '../../../../x86/registers.ts';
import { linearIp } from '../../../../x86/registers.ts';
import type { GuestEditor, Settable } from '../../machine.ts';
import type { QemuConnection } from '../process.ts';
import { Gdb } from './gdb.ts';

export class Breakpoints implements GuestEditor {
  private readonly addresses = new Set<bigint>();
  private readonly gdb: Gdb;

  constructor(
    private readonly qemu: QemuConnection,
    private readonly registers: () => Promise<Registers[]>,
  ) {
    this.gdb = new Gdb(qemu.gdb, qemu.process.changes);
  }

  async set(address: bigint, on: boolean): Promise<void> {
    if (this.addresses.has(address) === on) return;
    await this.gdb.setBreakpoint(address, on);
    this.addresses[on ? 'add' : 'delete'](address);
  }

  async clear(): Promise<void> {
    for (const address of this.addresses) await this.set(address, false);
  }

  /** Those at which a CPU stands. */
  async reached(): Promise<bigint[]> {
    const places = this.addresses.size > 0 ? (await this.registers()).map(linearIp) : [];
    return [...this.addresses].filter((address) => places.includes(address));
  }

  async step(address: bigint): Promise<void> {
    await this.gdb.setBreakpoint(address, false);
    await this.gdb.step();
    await this.gdb.setBreakpoint(address, true);
    await this.qemu.qmp.execute('query-status');
  }

  stepCpu(cpu: number): Promise<void> {
    return this.gdb.stepCpu(cpu);
  }

  writePhysical(address: bigint, bytes: Uint8Array): Promise<void> {
    return this.gdb.writePhysical(address, bytes);
  }

  setRegister(cpu: number, name: Settable, value: bigint): Promise<void> {
    return this.gdb.setRegister(cpu, name, value);
  }
}
