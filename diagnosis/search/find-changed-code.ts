// Compares the code that a CPU runs with the kernel's file.

import type { Clues } from '../../capture/clues.ts';
import { type LinkedProgram, physicalOf, placeIn } from '../../capture/linked-addresses.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';

const SAMPLE = 16;

/** `codeAt` gives the bytes of the file, where it has code. */
export async function findChangedCode(
  registers: Registers,
  memory: PhysicalMemory,
  program: LinkedProgram,
  codeAt: (address: bigint, length: number) => Uint8Array,
): Promise<Clues['foreignCode']> {
  const ip = linearIp(registers);
  const linear = new LinearMemory(memory, registers);
  const [meant, found] = [Buffer.from(codeAt(ip, SAMPLE)), await linear.read(ip, SAMPLE)];
  // A loader's relocations and a kernel's own patches change a few bytes, and leave the rest.
  const differing = meant.filter((byte, at) => at < found.length && byte !== found[at]).length;
  const isOverwritten = meant[0] !== found[0] && 2 * differing >= meant.filter(Boolean).length;
  if (meant.length === 0 || found.length === 0 || !isOverwritten) return undefined;
  const [at, walk, loadedAt] = [placeIn(program, ip), await linear.walk(ip), physicalOf(program, ip)];
  const there =
    loadedAt === undefined || loadedAt === walk.physical ? undefined : await memory.read(loadedAt, meant.length);
  return there && meant.subarray(0, there.length).equals(there) ? { at, walk, loadedAt } : { at };
}
