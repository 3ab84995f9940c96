// The checks of an instruction's fetch and accesses against the hidden caches.

import type { Instruction } from '../instruction.ts';
import { cacheSegment, type Registers } from '../registers.ts';
import { type Access, access } from './access.ts';
import type { Refusal } from './state.ts';

export interface RefusedAccess {
  readonly access: Access;
  readonly refusal: Refusal;
}

/** In the order in which the CPU makes them. 64-bit code has no such checks. */
export function refusedAccesses(registers: Registers, instruction?: Instruction): RefusedAccess[] {
  if (registers.mode === 'long') return [];
  const fetch: Access = { kind: 'fetch', register: 'cs', offset: registers.ip, size: 1 };
  return [fetch, ...(instruction?.accesses ?? [])].flatMap((touched) => {
    const cache = registers.segments[touched.register];
    const segment = cacheSegment(cache, 'protected');
    // Real mode checks the cached limit, but not the rights.
    const checked = registers.mode === 'real' ? { ...touched, kind: 'fetch' as const } : touched;
    const result = access({ mode: 'protected' }, cache.selector, segment.p ? segment : undefined, checked);
    return result.ok ? [] : { access: touched, refusal: result };
  });
}
