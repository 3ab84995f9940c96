// Reads the CPUs. To explain a failure, and only then, it looks for each table that is not where its register says.

import type { CpuCapture } from '../../capture/cpu-state.ts';
import type { LinkedProgram } from '../../capture/linked-addresses.ts';
import { judge } from '../../diagnosis/judge.ts';
import { findGdt, findIdt } from '../../diagnosis/search/find-operand.ts';
import { findTss } from '../../diagnosis/search/find-tss.ts';
import { LinearMemory } from '../../x86/paging.ts';
import type { LoadMoment } from '../recording/event-state.ts';
import { type CpusRead, readCpus } from '../recording/read-cpus.ts';
import type { Recorder } from '../recording/recorder.ts';
import type { Run } from '../recording/run.ts';
import type { FinalException } from './final-exception.ts';

export async function examineCpus({ guest, boot, recorder }: Run, ending?: FinalException): Promise<CpusRead> {
  const faulted = ending && { ...ending.state, index: ending.fault.cpu, registers: ending.fault.registers };
  return withTableSearches(await readCpus(guest, boot.owners, faulted), boot.symbolMap, ending !== undefined, recorder);
}

export async function withTableSearches(
  read: CpusRead,
  program: LinkedProgram,
  hasCrashed: boolean,
  recorder?: Recorder,
): Promise<CpusRead> {
  const hasFailed =
    hasCrashed || judge({ cpus: read.cpus, history: recorder?.history }).some(({ severity }) => severity === 'error');
  if (!hasFailed) return read;
  const cpus: CpuCapture[] = [];
  for (const cpu of read.cpus) {
    const memory = new LinearMemory(read.memory, cpu.registers);
    const loadOf = (kind: 'lgdt' | 'lidt'): LoadMoment | undefined => recorder?.lastLoad(kind, cpu.index);
    cpus.push({
      ...cpu,
      misdirection: cpu.borrowedFrom ? undefined : await findGdt(cpu, memory, program, loadOf('lgdt')),
      misplacedIdt: await findIdt(cpu, program, loadOf('lidt')),
      misplacedTss: cpu.borrowedFrom ? undefined : await findTss(cpu, memory, program),
    });
  }
  return { ...read, cpus };
}
