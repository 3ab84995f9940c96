// The bits of the control registers, the flags and a hidden cache (Intel SDM volume 3, chapters 2 and 3).

export const CR0 = { PE: 1n, WP: 1n << 16n, PG: 1n << 31n } as const;
export const CR4 = { PSE: 1n << 4n, PAE: 1n << 5n, LA57: 1n << 12n } as const;
export const EFER = { SCE: 1n, LME: 1n << 8n, LMA: 1n << 10n } as const;
export const FLAGS = { IF: 1 << 9, NT: 1 << 14, VM: 1 << 17 } as const;
/** In the descriptor's high dword. `WIDE_TSS` is the type bit that tells a 32-bit TSS from a 16-bit one. */
export const CACHE = { WIDE_TSS: 1 << 11, P: 1 << 15, L: 1 << 21, DB: 1 << 22, G: 1 << 23 } as const;
