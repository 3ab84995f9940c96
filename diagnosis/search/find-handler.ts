// A handler that is not where its gate says.

import type { Clues } from '../../capture/clues.ts';
import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { gatesOf } from '../../capture/idt-gates.ts';
import { type LinkedProgram, physicalOf, placeIn, relation, virtualOf } from '../../capture/linked-addresses.ts';
import type { LinearMemory } from '../../x86/paging.ts';
import { linearIp, tableMode } from '../../x86/registers.ts';

/** The gate that the CPU has come through, if it leads out of the kernel's code. `vectors` are the latest that were delivered. */
export async function findHandler(
  fault: Fault,
  live: CpuCapture,
  vectors: readonly number[],
  memory: LinearMemory,
  program: LinkedProgram,
): Promise<Clues['handler']> {
  const ip = linearIp(fault.registers);
  const gates = gatesOf({ live, mode: tableMode(live.registers) }).filter(({ gate }) => gate.kind !== 'task-gate');
  const isFetch = fault.end === 'no-code' || fault.chain[0]?.cr2 === ip;
  const suspects = [
    ...vectors.flatMap((vector) => gates.filter((each) => each.vector === vector)),
    ...(vectors.length === 0 ? gates.filter(({ gate }) => isFetch && gate.offset === ip) : []),
  ];
  for (const { vector, gate } of suspects) {
    const { offset } = gate;
    const code = await memory.read(memory.wrap(offset), 8);
    const isCode = code.some(Boolean) && !(fault.end === 'no-code' && offset === ip);
    const isOutside =
      program.loads.length > 0 &&
      !program.loads.some(({ virtual, size }) => offset >= virtual && offset < virtual + BigInt(size));
    if (isCode && (!isOutside || physicalOf(program, offset) !== undefined || virtualOf(program, offset) !== undefined))
      continue;
    const label = program.labels.find(
      ({ address }) => address !== offset && relation(program, offset, address) !== 'other',
    );
    if (label)
      return {
        vector,
        wrongAddress: {
          how: relation(program, offset, label.address),
          used: offset,
          meant: placeIn(program, label.address),
        },
      };
    if (!isCode && isFetch && offset === ip) return { vector };
  }
  return undefined;
}
