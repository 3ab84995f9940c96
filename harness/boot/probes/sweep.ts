// The conformance sweep: every access byte under every flags nibble, in every ring, through every instruction.

import { modelOf } from '../../../capture/loaded-tables.ts';
import type { Probe } from '../../../images/probes/records.ts';
import { scaffold } from '../../../images/probes/window.ts';
import { buildWorld } from '../../../images/probes/world.ts';
import { parts } from '../../../images/stub/parts.ts';
import { fromQuads } from '../../../tables/table.ts';
import type { Operation } from '../../../x86/model/operation.ts';
import type { ProtectedMode } from '../../../x86/model/state.ts';
import { range } from '../../../x86/numbers.ts';
import { dataRegisters } from '../../../x86/selector.ts';
import type { MachineOptions } from '../../engines/machine.ts';
import { withVm } from '../../engines/pool.ts';
import { type OnResult, prepareProbes } from './execute.ts';

/** The 256 descriptors of one flags nibble, in one mode and ring. */
export interface Slice {
  readonly mode: ProtectedMode;
  readonly flags: number;
  readonly cpl: number;
}

export const slices: readonly Slice[] = (['protected', 'compatibility', 'long'] as const).flatMap((mode) =>
  range(16).flatMap((flags) => range(4).map((cpl) => ({ mode, flags, cpl }))),
);

const ROLES = { code: 0x08, data: 0x10 };
const FIRST = 0x20;
/** Base 8 makes each gate lead to the kernel's code. The offset is past the limit without G, and within it with G. */
const [BASE_AND_LIMIT, OFFSET] = [0x0000_0000_0008_7fffn, 0x9000n];

export async function sweep({ mode, flags, cpl }: Slice, options: MachineOptions, onResult: OnResult): Promise<void> {
  const code = mode === 'protected' ? 0x00cf_9b00_0000_ffffn : 0x00af_9b00_0000_ffffn;
  // Each is followed by an empty slot, to serve as its upper half.
  const tested = range(256).flatMap((access) => [
    BASE_AND_LIMIT | (BigInt(access) << 40n) | (BigInt(flags) << 52n),
    0n,
  ]);
  const table = fromQuads([0n, code, 0x00cf_9300_0000_ffffn, 0n, ...tested], {
    mode: mode === 'protected' ? mode : 'long',
  });
  const assembled = await parts();
  const world = buildWorld(assembled, modelOf(table, ROLES), ROLES, 0n);
  const selectors = [0, table.limit + 1, ...range(256).map((index) => FIRST + index * 16)].flatMap((selector) =>
    range(4).map((rpl) => selector | rpl),
  );
  const list = (operations: Operation[]): Probe[] => operations.map((operation) => ({ mode, cpl, operation }));
  const probes = (): Probe[][] => [
    list(selectors.map((selector) => ({ op: 'lar', selector }))),
    ...selectors.map((selector) => list(operationsOn(selector, mode))),
  ];
  await withVm(options, (vm) => prepareProbes(assembled, world, probes(), onResult).run(vm, options));
}

function operationsOn(selector: number, mode: ProtectedMode): Operation[] {
  const [offset, ring] = [OFFSET, selector & 3];
  return [
    ...dataRegisters.map((register) => ({ op: 'load', register, selector }) as const),
    ...(['lsl', 'verr', 'verw', 'ltr', 'lldt'] as const).map((op) => ({ op, selector })),
    ...(['jmp', 'call', 'read', 'write'] as const).map((op) => ({ op, selector, offset })),
    ...(['retf', 'iret'] as const).map((op) => ({ op, selector, offset, stack: scaffold('data', ring) })),
    { op: 'iret', selector: scaffold(mode === 'long' ? 'code64' : 'code32', ring), offset, stack: selector },
  ];
}
