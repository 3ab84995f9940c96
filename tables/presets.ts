import { code, data, table, tss } from './builder.ts';
import type { Table } from './table.ts';

type Kernel = 'kernelCode' | 'kernelData';
type Full = Kernel | 'userCode' | 'userData' | 'tss';

export const presets = {
  /** Flat 32-bit segments for ring 0 and ring 3, in the order that SYSENTER and SYSEXIT need, and a TSS. */
  flat32: (tssBase: bigint | number = 0n): Table<Full> =>
    table('protected', {
      kernelCode: code(),
      kernelData: data(),
      userCode: code({ dpl: 3 }),
      userData: data({ dpl: 3 }),
      tss: tss({ base: tssBase }),
    }),

  /** Long mode in the order that SYSRET needs: STAR[47:32] is `kernelCode`, and STAR[63:48] is `userCode32`. */
  long: (tssBase: bigint | number = 0n): Table<Full | 'userCode32'> =>
    table('long', {
      kernelCode: code(),
      kernelData: data(),
      userCode32: code({ bits: 32, dpl: 3 }),
      userData: data({ dpl: 3 }),
      userCode: code({ dpl: 3 }),
      tss: tss({ base: tssBase }),
    }),

  /** 64 KiB of 16-bit code and data, as the way back to real mode needs. */
  bits16: (base: bigint | number = 0n): Table<Kernel> =>
    table('protected', { kernelCode: code({ bits: 16, base }), kernelData: data({ bits: 16, base }) }),
} as const;
