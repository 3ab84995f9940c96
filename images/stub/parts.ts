// The code that is the same for every table, assembled once in a process.

import { assemble } from '../../host/nasm.ts';
import { hex } from '../../x86/numbers.ts';
import { PROBE_SYMBOLS, WINDOW } from '../probes/window.ts';
import { blankPlanSource } from './plan.ts';

export interface Parts {
  readonly stub: Uint8Array;
  readonly probeKernel: Uint8Array;
  /** A label's offset in the stub, or its address in the probe kernel. */
  readonly label: (name: string) => number;
}

const PROBE_AT = 0x2000;

const SOURCE = `${Object.entries(PROBE_SYMBOLS)
  .map(([name, value]) => `${name} equ ${hex(value)}`)
  .join('\n')}
section .text
%include "stub.asm"
section probe start=${PROBE_AT} vstart=${WINDOW}
%include "probe.asm"
`;

export const parts: () => Promise<Parts> = once(assembleParts);

/** Assembled on its own, so that QEMU can start while NASM works on the rest. */
export const residentRom: () => Promise<Uint8Array> = once(async () => {
  const rom = new Uint8Array(0x1_0000);
  rom.set((await assemble('resident.asm', {})).bytes, 0xff00);
  return rom;
});

/** Keeps the result, but not a failure. */
function once<Value>(make: () => Promise<Value>): () => Promise<Value> {
  let pending: Promise<Value> | undefined;
  return () => {
    pending ??= make().catch((error: unknown) => {
      pending = undefined;
      throw error;
    });
    return pending;
  };
}

async function assembleParts(): Promise<Parts> {
  const { bytes, symbols } = await assemble('parts.asm', { 'parts.asm': SOURCE, 'plan.asm': blankPlanSource() });
  const labels = new Map([...symbols].map(([name, address]) => [name, Number(address)]));
  const label = (name: string): number => {
    const address = labels.get(name);
    if (address === undefined) throw new Error(`asm/ has no label ${name}`);
    return address;
  };
  return {
    stub: bytes.subarray(0, label('stub_end')),
    probeKernel: bytes.subarray(PROBE_AT, PROBE_AT + label('probe_end') - WINDOW),
    label,
  };
}
