// Finds the ELF file of a kernel that came without one, by comparing code with the guest's memory.

import { physicalOf } from '../../capture/linked-addresses.ts';
import { type Candidate, candidatesFor } from '../../inputs/symbols/candidates.ts';
import { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import type { BootProgress } from '../recording/boot-progress.ts';

/** A kernel may patch a little of its own code. A file from an earlier build differs in more, as the code has moved. */
const LEAST_MATCH = 0.995;
const [MOST_COMPARED, CODE_SAMPLE] = [1 << 18, 96];

/** `places` are instructions that the kernel has run, of which the file must hold one. */
export async function findSymbols(
  { kernel, symbolMap }: BootProgress,
  registers: Registers,
  places: readonly bigint[],
  memory: PhysicalMemory,
): Promise<void> {
  const linear = new LinearMemory(memory, registers);
  const ip = linearIp(registers);
  const code = await linear.read(ip, CODE_SAMPLE);
  let best: { candidate: Candidate; score: number } | undefined;
  for (const candidate of candidatesFor(kernel.path, process.cwd())) {
    const trial = new SymbolMap(candidate.elf);
    if (candidate.elf.kind === 'relocatable') trial.relocate(ip, code);
    if (![ip, ...places].some((address) => trial.codeAt(address, 1).length > 0)) continue;
    const match = await matchOf(trial, linear, memory);
    // Of two that match alike, the one with source lines is better.
    const score = match + (candidate.elf.hasSection(/debug_line$|debuglink$|^\.stab$/) ? Number.EPSILON * 4 : 0);
    if (match >= LEAST_MATCH && score > (best?.score ?? 0)) best = { candidate, score };
  }
  if (!best) return;
  const found = new SymbolMap(best.candidate.elf, best.candidate.path());
  if (found.elf?.kind === 'relocatable') found.relocate(ip, code);
  symbolMap.adopt(found, best.candidate.name);
}

/** The share of the file's code that memory holds: where it is linked, or with wrong page tables where it was loaded. */
async function matchOf(trial: SymbolMap, linear: LinearMemory, physical: PhysicalMemory): Promise<number> {
  let [compared, equal] = [0, 0];
  for (const { address, size } of trial.elf?.sections.filter(({ isCode, loaded }) => isCode && loaded) ?? []) {
    const bytes = trial.elf?.contents(address, Math.min(size, MOST_COMPARED - compared)) ?? Buffer.alloc(0);
    if (bytes.length === 0) continue;
    const loadedAt = physicalOf(trial, trial.moved(address));
    const copies = [await linear.read(linear.wrap(trial.moved(address)), bytes.length)];
    if (loadedAt !== undefined && loadedAt < 1n << 31n) copies.push(await physical.read(loadedAt, bytes.length));
    compared += bytes.length;
    equal += Math.max(...copies.map((copy) => bytes.reduce((count, byte, at) => count + Number(byte === copy[at]), 0)));
  }
  return compared > 0 ? equal / compared : 0;
}
