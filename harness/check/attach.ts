// Audits a QEMU that is already running, and leaves it running.

import type { Fault } from '../../capture/cpu-state.ts';
import { isRefused } from '../../diagnosis/earlier-states.ts';
import { LIMITS } from '../../diagnosis/unchecked.ts';
import { openElf } from '../../inputs/elf.ts';
import { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { checkJudgeOptions, type JudgeOptions, type Result } from '../../report/result.ts';
import { PhysicalMemory } from '../../x86/paging.ts';
import { checkMachineOptions, type MachineOptions } from '../engines/machine.ts';
import { AttachedQemu } from '../engines/qemu/attach.ts';
import { withClues } from '../examine/read-clues.ts';
import { withTableSearches } from '../examine/search-tables.ts';
import { withInstruction } from '../recording/exceptions/fault-details.ts';
import { readCpu, readCpus } from '../recording/read-cpus.ts';
import { withSourceLines } from './add-source-lines.ts';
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
    // With -no-reboot -no-shutdown, a triple fault freezes the guest.
    const symbolMap = new SymbolMap(elf, options.symbols);
    const crash = qemu.status === 'shutdown' ? await frozenFault(qemu, symbolMap) : undefined;
    const faulted = crash && { index: crash.cpu, registers: crash.registers };
    const { cpus, unchecked, memory } = await withTableSearches(
      await readCpus(qemu, { isRom: false }, faulted),
      symbolMap,
      crash !== undefined,
    );
    options.signal?.throwIfAborted();
    const stop = {
      kind: 'attach',
      text: 'when gdtlab attached',
      started: cpus[0]?.borrowedFrom !== 'firmware',
    } as const;
    const unseen = [
      { what: 'the history', why: 'gdtlab attached to a run that had begun' },
      { what: LIMITS, why: "QEMU's software CPU does not enforce them" },
    ];
    const fault = crash && (await withClues(crash, { memory, symbolMap, cpus }));
    return await withSourceLines(
      conclude(socket, { cpus, stop, fault, unchecked: [...unseen, ...unchecked] }),
      symbolMap,
    );
  } finally {
    await qemu.close();
  }
}

/** There is no log. Of the CPUs that were running, it is the one whose instruction the model refuses, or else the first. */
async function frozenFault(qemu: AttachedQemu, symbolMap: SymbolMap): Promise<Fault | undefined> {
  const memory = new PhysicalMemory(qemu);
  const running: Fault[] = [];
  for (const [cpu, registers] of (await qemu.registers()).entries()) {
    if (registers.halted) continue;
    const fault = await withInstruction({ end: 'triple-fault', cpu, chain: [], registers }, symbolMap, memory);
    if (isRefused(fault, await readCpu(cpu, registers, memory, { isRom: false }))) return fault;
    running.push(fault);
  }
  // A CPU that waits for another one spins in a branch or a PAUSE.
  return running.find(({ instruction }) => !/^(j|pause|cmp|test)/.test(instruction?.text ?? '')) ?? running[0];
}
