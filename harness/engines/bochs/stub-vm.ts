// Bochs starts anew for each program, with the program in its ROM.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Fault } from '../../../capture/cpu-state.ts';
import { EnvironmentError } from '../../../errors/errors.ts';
import { scratchFolder } from '../../../host/scratch.ts';
import { WINDOW } from '../../../images/probes/window.ts';
import { romOf } from '../../../images/stub/containers.ts';
import type { Program } from '../../../images/stub/program.ts';
import { hex } from '../../../x86/numbers.ts';
import type { Registers } from '../../../x86/registers.ts';
import type { StubVm } from '../machine.ts';
import { BochsMachine, requireBochs } from './machine.ts';

export class BochsStubVm implements StubVm {
  private current?: BochsMachine;
  private folder = '';
  private closed = false;

  async run(program: Program, seconds: number): Promise<Fault | undefined> {
    requireBochs();
    const [rom] = await Promise.all([romOf(program), this.current?.close()]);
    if (this.closed) throw new EnvironmentError('Bochs was closed');
    this.folder = scratchFolder();
    writeFileSync(join(this.folder, 'program.rom'), rom);
    // The probes fault thousands of times on purpose.
    const machine = new BochsMachine(
      this.folder,
      ['romimage: file=program.rom', 'megs: 32'],
      1,
      program.origin !== WINDOW,
    );
    this.current = machine;
    await machine.monitor(`lb ${hex(program.haltAt)}`);
    await machine.monitor('c', seconds);
    return machine.hasTripleFault ? machine.tripleFault() : undefined;
  }

  async results(address: number, length: number): Promise<Uint8Array> {
    await this.monitor(`writemem "results" ${hex(address)} ${length}`);
    return readFileSync(join(this.folder, 'results'));
  }

  registers(): Promise<Registers[]> {
    return this.machine.registers();
  }

  readPhysical(address: bigint, length: number): Promise<Uint8Array> {
    return this.machine.readPhysical(address, length);
  }

  readLinear(address: bigint, length: number): Promise<Uint8Array> {
    return this.machine.readLinear(address, length);
  }

  monitor(command: string): Promise<string> {
    return this.machine.monitor(command);
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.current?.close();
  }

  private get machine(): BochsMachine {
    if (!this.current) throw new EnvironmentError('Bochs has not run anything yet');
    return this.current;
  }
}
