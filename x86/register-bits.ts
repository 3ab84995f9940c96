// The bits of the control registers, the flags and a hidden cache (Intel SDM volume 3, chapters 2 and 3).

export const CR0 = {
  PE: 1n,
  EM: 1n << 2n,
  TS: 1n << 3n,
  WP: 1n << 16n,
  NW: 1n << 29n,
  CD: 1n << 30n,
  PG: 1n << 31n,
} as const;
export const CR4 = {
  VME: 1n,
  PSE: 1n << 4n,
  PAE: 1n << 5n,
  OSFXSR: 1n << 9n,
  LA57: 1n << 12n,
  FSGSBASE: 1n << 16n,
  PCIDE: 1n << 17n,
  OSXSAVE: 1n << 18n,
  SMEP: 1n << 20n,
  SMAP: 1n << 21n,
} as const;
export const EFER = { SCE: 1n, LME: 1n << 8n, LMA: 1n << 10n, NXE: 1n << 11n } as const;
export const FLAGS = { TF: 1 << 8, DF: 0x400, IF: 1 << 9, NT: 1 << 14, VM: 1 << 17, DEFINED: 0x3f_7fd7 } as const;
/** In the descriptor's high dword. `WIDE_TSS` is the type bit that tells a 32-bit TSS from a 16-bit one. */
export const CACHE = { WIDE_TSS: 1 << 11, P: 1 << 15, L: 1 << 21, DB: 1 << 22, G: 1 << 23 } as const;
/** In an entry of a page table. */
export const PAGE = {
  P: 1n,
  W: 2n,
  U: 4n,
  ACCESSED: 0x20n,
  DIRTY: 0x40n,
  LARGE: 0x80n,
  NX: 1n << 63n,
  FRAME: 0x000f_ffff_ffff_f000n,
} as const;
export const MSR = {
  sysenterCs: 0x174,
  sysenterEsp: 0x175,
  sysenterEip: 0x176,
  efer: 0xc000_0080,
  star: 0xc000_0081,
  lstar: 0xc000_0082,
  cstar: 0xc000_0083,
  sfmask: 0xc000_0084,
  fsBase: 0xc000_0100,
  gsBase: 0xc000_0101,
} as const;
