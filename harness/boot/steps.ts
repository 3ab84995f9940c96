// The stub's steps: which of them used the table's own descriptors, and which one failed.

import type { Fault } from '../../capture/cpu-state.ts';
import type { StubImage } from '../../images/stub/layout.ts';
import type { ResolvedTable } from '../../inputs/table-input.ts';
import type { Step } from '../../report/result.ts';
import { type Operation, operationText } from '../../x86/model/operation.ts';

interface Planned {
  /** What the stub has in AL meanwhile; see asm/stub.asm. */
  readonly mark: string;
  readonly name: string;
  readonly selector?: number;
  readonly otherwise: 'scaffold' | 'skipped';
  readonly operation?: Operation;
}

function planned({ table, roles }: ResolvedTable, { code32, code64, plan }: StubImage, fault?: Fault): Planned[] {
  const jump = (
    mark: string,
    name: string,
    selector: number | undefined,
    [offset = 0]: readonly (number | bigint)[] = [],
  ): Planned => ({
    mark,
    name,
    selector,
    otherwise: 'scaffold',
    operation: selector === undefined ? undefined : { op: 'jmp', selector, offset: BigInt(offset) },
  });
  const jumps =
    table.mode === 'long'
      ? [
          jump('1', 'far jump to protected mode', code32, plan.first_jump),
          jump('2', 'far jump to long mode', code64, plan.second_jump),
          jump('3', '64-bit LGDT and far jump', roles.code, plan.final_jump),
        ]
      : [jump('1', 'far jump to protected mode', roles.code, plan.first_jump)];
  // SS comes last, and checks the most.
  const register = fault?.registers.segments.gs.selector === roles.data ? 'ss' : 'ds';
  const loads: Planned[] = [
    {
      mark: '4',
      name: 'DS, ES, FS, GS and SS',
      selector: roles.data,
      otherwise: 'skipped',
      operation: { op: 'load', register, selector: roles.data ?? 0 },
    },
    {
      mark: '5',
      name: 'LTR',
      selector: roles.tss,
      otherwise: 'skipped',
      operation: { op: 'ltr', selector: roles.tss ?? 0 },
    },
    {
      mark: '6',
      name: 'LLDT',
      selector: roles.ldt,
      otherwise: 'skipped',
      operation: { op: 'lldt', selector: roles.ldt ?? 0 },
    },
  ];
  return plan.loads_first?.[0] ? [...loads, ...jumps] : [...jumps, ...loads];
}

/** The steps, and the fault with its step and instruction. */
export function traceSteps(subject: ResolvedTable, image: StubImage, fault?: Fault): { steps: Step[]; fault?: Fault } {
  const all = planned(subject, image, fault);
  const mark = String.fromCharCode(Number((fault?.registers.general.rax ?? 0n) & 0xffn));
  const failed = fault ? all.findIndex((step) => step.mark === mark) : all.length;
  const steps = all.map(({ name, selector, otherwise }, index): Step => {
    const status =
      index === failed ? 'failed' : index > failed ? 'not reached' : selector === undefined ? otherwise : 'proved';
    return { name, status, selector };
  });
  const { name, operation } = all[failed] ?? {};
  return {
    steps,
    fault: fault && { ...fault, step: name, instruction: operation && { text: operationText(operation), operation } },
  };
}
