// Which of the exceptions that a kernel has not come back from is the one to report.

import type { CpuCapture, Fault } from '../capture/cpu-state.ts';
import { linearIp } from '../x86/registers.ts';
import { isTableFault } from './earlier-states.ts';

interface Open {
  readonly fault: Fault;
  readonly state?: CpuCapture;
}

/** A handler that faults at its IRET was on its way back, so the exceptions before that are done with. */
function sinceLastReturn(open: readonly Open[]): readonly Open[] {
  const first = open.findIndex(({ fault }) => fault.instruction?.operation?.op === 'iret');
  return open.slice(Math.max(0, first));
}

/** The first that a table caused, or else the first in the kernel's own code. */
export function fatalOf(open: readonly Open[]): Open | undefined {
  const candidates = sinceLastReturn(open);
  return (
    candidates.find(({ fault, state }) => isTableFault(fault, state)) ??
    candidates.find(({ fault }) => fault.registers.cpl < 3 || fault.chain.length === 0)
  );
}

/** Where a crash struck in the handler of an exception, that exception came first, unless the handler had come as far as its IRET. */
export function culpritOf(crash: Fault, open: readonly Open[], isAtReturn = false): Open {
  const isCrash = ({ fault }: Open): boolean => linearIp(fault.registers) === linearIp(crash.registers);
  const own = open.findLast(isCrash);
  const cpu = own?.fault.cpu ?? crash.cpu;
  const first =
    isAtReturn && crash.end === 'triple-fault' ? undefined : fatalOf(open.filter(({ fault }) => fault.cpu === cpu));
  // A handler that strays says more than the exception that it handles, unless a table caused that.
  if (crash.end === 'no-code' && !(first && isTableFault(first.fault, first.state))) return { fault: crash };
  if (first && !isCrash(first))
    return { fault: { ...first.fault, end: crash.end === 'no-code' ? 'handler' : crash.end }, state: first.state };
  const known = first ?? own;
  // The engine's last word has the whole chain, and the log's join may be wrong without the history.
  const interrupt = known ? known.fault.interrupt : crash.interrupt;
  const instruction = known?.fault.instruction;
  return { fault: { ...crash, interrupt, instruction }, state: crash.end === 'loop' ? known?.state : undefined };
}
