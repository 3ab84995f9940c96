// MOV, POP, LDS and their kin, LTR and LLDT (Intel SDM volume 2, under each instruction).

import { isBusy, isConforming, isGate, isReadable, isWritable } from '../descriptor.ts';
import { isCanonical } from '../numbers.ts';
import { isLocal, isNull, rplOf } from '../selector.ts';
import { GP, NP, SS } from '../vectors.ts';
import { type Cpu, lookUp, OK, type Outcome, refuse, refuseZero, upperHalfProblem } from './state.ts';

/** MOV to DS, ES, FS or GS. */
export function loadData(cpu: Cpu, selector: number): Outcome {
  if (isNull(selector)) return OK;
  const descriptor = lookUp(cpu, selector);
  if (!descriptor) return refuse(GP, 'beyond-table', selector);
  if (!isReadable(descriptor)) return refuse(GP, 'not-readable', selector);
  if (!isConforming(descriptor)) {
    if (cpu.cpl > descriptor.dpl) return refuse(GP, 'dpl', selector);
    if (rplOf(selector) > descriptor.dpl) return refuse(GP, 'rpl', selector);
  }
  return descriptor.p ? OK : refuse(NP, 'not-present', selector);
}

/** MOV to SS. */
export function loadStack(cpu: Cpu, selector: number): Outcome {
  return checkStack(cpu, selector, cpu.cpl, cpu.mode === 'long');
}

/**
 * Any load of SS for code that will run in `ring`. Only 64-bit code below ring 3 may have a null SS.
 * A stack that comes from the TSS raises #TS in place of #GP.
 */
export function checkStack(cpu: Cpu, selector: number, ring: number, code64: boolean, vector: number = GP): Outcome {
  if (isNull(selector)) {
    return code64 && ring < 3 && rplOf(selector) === ring ? OK : refuseZero(vector, 'null-selector', selector);
  }
  const descriptor = lookUp(cpu, selector);
  if (!descriptor) return refuse(vector, 'beyond-table', selector);
  if (!isWritable(descriptor)) return refuse(vector, 'not-stack', selector);
  if (descriptor.dpl !== ring) return refuse(vector, 'dpl', selector);
  if (rplOf(selector) !== ring) return refuse(vector, 'rpl', selector);
  return descriptor.p ? OK : refuse(SS, 'stack-not-present', selector);
}

/** LTR. It does not look at the TSS's limit. */
export function loadTaskRegister(cpu: Cpu, selector: number): Outcome {
  if (cpu.cpl !== 0) return refuseZero(GP, 'privileged', selector);
  return isNull(selector) ? refuseZero(GP, 'null-selector', selector) : checkSystem(cpu, selector, 'tss');
}

/** LLDT. */
export function loadLdt(cpu: Cpu, selector: number): Outcome {
  if (cpu.cpl !== 0) return refuseZero(GP, 'privileged', selector);
  return isNull(selector) ? OK : checkSystem(cpu, selector, 'ldt');
}

/** An LDT or an available TSS, in the GDT. */
export function checkSystem(cpu: Cpu, selector: number, kind: 'tss' | 'ldt'): Outcome {
  if (isLocal(selector)) return refuse(GP, 'local-selector', selector);
  const descriptor = lookUp(cpu, selector);
  if (!descriptor) return refuse(GP, 'beyond-table', selector);
  if (isGate(descriptor) || descriptor.kind !== kind) return refuse(GP, `not-${kind}`, selector);
  const upper = upperHalfProblem(cpu, selector, descriptor);
  if (upper === 'upper-half-beyond-table') return refuse(GP, upper, selector);
  if (isBusy(descriptor)) return refuse(GP, 'busy', selector);
  if (!descriptor.p) return refuse(NP, 'not-present', selector);
  if (upper) return refuse(GP, upper, selector);
  return isCanonical(descriptor.base, cpu.addressWidth) ? OK : refuse(GP, 'non-canonical', selector);
}
