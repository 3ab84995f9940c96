// SYSCALL, SYSRET, SYSENTER and SYSEXIT load fixed values and never read the table. They only do arithmetic on
// selectors, which the next IRET then looks up.

export interface SelectorPair {
  readonly cs: number;
  readonly ss: number;
}

export const syscallBase = (star: bigint): number => Number((star >> 32n) & 0xffffn);
export const sysretBase = (star: bigint): number => Number(star >> 48n);

/** SYSCALL clears the RPL of CS, and leaves that of SS as STAR[47:32] has it (SDM volume 2, and AMD's volume 3). */
export function syscallSelectors(base: number): SelectorPair {
  return { cs: base & 0xfffc, ss: (base + 8) & 0xffff };
}

/** SYSENTER, from its MSR. */
export function entrySelectors(base: number): SelectorPair {
  return { cs: base & 0xfffc, ss: ((base & 0xfffc) + 8) & 0xffff };
}

/** SYSRET to 64-bit code. Intel forces the RPL of SS to 3; AMD takes it from STAR. */
export function sysretSelectors(base: number, vendor: 'intel' | 'amd'): SelectorPair {
  return { cs: ((base + 16) & 0xffff) | 3, ss: ((base + 8) & 0xffff) | (vendor === 'intel' ? 3 : 0) };
}

/** SYSEXIT to 32-bit code. */
export function sysexitSelectors(base: number): SelectorPair {
  return { cs: ((base + 16) & 0xffff) | 3, ss: ((base + 24) & 0xffff) | 3 };
}
