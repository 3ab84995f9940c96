// Exceptions that show the protection at work on a program, and no mistake of the kernel.

import type { CpuCapture, Fault } from '../capture/cpu-state.ts';
import { decode, isGate } from '../x86/descriptor.ts';
import { gateAt } from '../x86/model/interrupt.ts';
import { linearAt, linearIp, tableMode } from '../x86/registers.ts';
import { indexOf, isLocal, isNull, rplOf } from '../x86/selector.ts';
import { SELECTOR_ERROR, vectors } from '../x86/vectors.ts';

const STACK_REACH = 0x1000n;

/** Ring 3 has asked for what is the kernel's: the gate of an exception, or a descriptor of an inner ring by that ring's selector. */
export function isTrespass({ chain, interrupt, registers, instruction }: Fault, state?: CpuCapture): boolean {
  const [first] = chain;
  if (registers.cpl !== 3 || chain.length !== 1 || first?.vector !== vectors.generalProtection) return false;
  const { errorCode = 0 } = first;
  if (errorCode & SELECTOR_ERROR.idt) {
    const vector = interrupt ?? errorCode >> 3;
    const gate = state?.idt && gateAt(state.idt, tableMode(registers), vector);
    return (
      vector < vectors.firstFree &&
      /^int/.test(instruction?.text ?? 'int') &&
      (!gate || (isGate(gate) && gate.p === 1 && gate.dpl < 3))
    );
  }
  const operation = instruction?.operation;
  if (!operation || !('selector' in operation) || isNull(operation.selector) || isLocal(operation.selector))
    return false;
  const quad = state?.table?.[indexOf(operation.selector)];
  return operation.op !== 'iret' && Boolean(quad) && decode(quad ?? 0n).dpl < 3 && rplOf(operation.selector) < 3;
}

/** A program's access to data. Its code and its stack are the kernel's to map. */
export function isStrayAccess({ chain, registers }: Fault): boolean {
  const { vector, cr2 = 0n } = chain[0] ?? {};
  const isNear = (address: bigint): boolean => cr2 > address - STACK_REACH && cr2 < address + STACK_REACH;
  const stack = linearAt(registers, 'ss', registers.general.rsp ?? 0n);
  return (
    registers.cpl === 3 &&
    chain.length === 1 &&
    vector === vectors.pageFault &&
    cr2 !== linearIp(registers) &&
    !isNear(stack)
  );
}
