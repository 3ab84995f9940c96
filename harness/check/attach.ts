// Audits a QEMU that is already running, and leaves it running.

import type { Fault, Registers } from '../../gdt/moment.ts';
import { openElf } from '../../inputs/elf.ts';
import { checkMachineOptions, type MachineOptions } from '../engines/machine.ts';
import { AttachedQemu } from '../engines/qemu/attach.ts';
import { checkJudgeOptions, type JudgeOptions, type Result } from '../report/result.ts';
import { detailed } from './check.ts';
import { collect } from './collect.ts';
import { type RegressionOptions, regression } from './regression.ts';

export interface AttachOptions extends Pick<MachineOptions, 'timeout' | 'signal'>, JudgeOptions, RegressionOptions {
  /** The kernel's ELF file. */
  readonly symbols?: string;
}

/** `socket` is the path of a Unix socket on which QEMU serves QMP. */
export async function attach(socket: string, options: AttachOptions = {}): Promise<Result> {
  checkMachineOptions(options);
  checkJudgeOptions(options);
  const elf = options.symbols === undefined ? undefined : openElf(options.symbols);
  const conclude = await regression(options);
  const qemu = AttachedQemu.connect(socket, options.timeout);
  // An abort waits for the reading to end: to break it off could leave the guest paused.
  try {
    await qemu.pause();
    const { cpus, memory } = await collect(qemu, { isRom: false }, elf);
    options.signal?.throwIfAborted();
    const registers = cpus[0]?.registers as Registers;
    // With -no-reboot -no-shutdown, a triple fault freezes the guest.
    const frozen: Fault | undefined =
      qemu.status === 'shutdown' && !registers.halted
        ? await detailed({ end: 'triple-fault', cpu: 0, chain: [], registers }, elf, memory)
        : undefined;
    const stop = {
      kind: 'attach',
      text: 'when gdtlab attached',
      started: cpus[0]?.borrowedFrom !== 'firmware',
    } as const;
    return conclude(socket, { cpus, stop, fault: frozen });
  } finally {
    await qemu.close();
  }
}
