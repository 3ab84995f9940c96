import {
  CODE32,
  CODE64,
  cached,
  DATA,
  FLAT,
  FREE_TSS,
  fires,
  GDT,
  gate,
  k32,
  k64,
  LDT_ENTRY,
  quiet,
  table,
  USER_DATA,
  USER32,
} from '../captures.ts';

const code32 = (quad, options) => table([0n, quad, DATA], { mode: 'protected', ...options });
const data32 = (quad) => table([0n, CODE32, quad]);
const unused = (quad, mode = 'protected') => table([0n, mode === 'long' ? CODE64 : CODE32, DATA, quad, 0n], { mode });
const CONFORMING = 0x00cf9f000000ffffn;
const JUNK = Array(16).fill(0x0000880000001234n);

export const segmentCases = {
  'descriptor-scrambled': [
    fires('swapped dwords', code32(0x0000ffff00cf9b00n), 'error', /two dwords swapped/, {
      selector: 8,
      corrected: CODE32,
    }),
    fires('nothing uses it', unused(0x0000ffff00cf9300n), 'warning', /write it as 0x00cf93000000ffff/),
    fires(
      'an unused register does not make it worse',
      k32({ gdt: { 6: 0xffff00000093cf00n } }),
      'warning',
      /big-endian/,
    ),
    fires(
      'it read as a TSS, and a far jump switched to it',
      k32({ gdt: { 5: 0x00cfab000000ffffn }, ds: cached(0x30, DATA) }),
      'error',
      /bit fields in reverse order/,
      { corrected: 0x00cf9a000000ffffn },
    ),
    quiet('the right order', code32(CODE32)),
  ],
  'long-and-default-size': [
    fires('kernel code', table([0n, 0x00ef9b000000ffffn]), 'error', /clear D/, {
      corrected: CODE64,
      fields: ['l', 'db'],
    }),
    fires('unused code', unused(0x00ef9b000000ffffn, 'long'), 'warning', /clear D/),
    fires('in protected mode, where L is ignored', code32(0x00ef9b000000ffffn), 'warning', /clear L/, {
      corrected: CODE32,
      fields: ['l', 'db'],
    }),
    fires(
      'a kernel on its way to long mode',
      k32({ gdt: { 6: 0x00ef9b000000ffffn }, efer: 0x100n, cr0: 0x11n }),
      'warning',
      /clear D/,
    ),
    fires(
      'code that is only read',
      k32({ gdt: { 6: 0x00ef9b000000ffffn }, efer: 0x100n, cr0: 0x11n, fs: 0x30 }),
      'warning',
      /clear D/,
    ),
    fires('a running kernel', k64({ gdt: { 1: 0x00ef9b000000ffffn } }), 'error', /L=1.*D=1/, {
      patch: { kind: 'linear', address: GDT + 8n, size: 8, before: 0x00ef9b000000ffffn, after: CODE64 },
    }),
    quiet('L alone', table([0n, CODE64])),
    quiet('data', unused(0x00ef93000000ffffn, 'long')),
  ],
  'system-bit-clear': [
    fires('code with no S', code32(0x00cf8a000000ffffn), 'error', /reserved type 0xa.*for code, set S/, {
      corrected: 0x00cf9a000000ffffn,
    }),
    fires('data with no S reads as an LDT', unused(0x00cf82000000ffffn), 'error', /an LDT.*for data, set S/, {
      corrected: 0x00cf92000000ffffn,
    }),
    fires('an interrupt gate', unused(gate()), 'warning', /interrupt gate/),
    fires('a trap gate', unused(gate({ attributes: 0x8f })), 'warning', /trap gate/),
    fires(
      'type 1 in protected mode is a TSS, and type 8 is not',
      unused(0x0000880030000067n),
      'warning',
      /reserved type 0x8/,
    ),
    fires('a 16-bit TSS in long mode', unused(0x0000810030000067n, 'long'), 'warning', /16-bit TSS/, {
      corrected: FREE_TSS,
    }),
    fires('a busy one', unused(0x0000830030000067n, 'long'), 'warning', /16-bit TSS/),
    fires('another reserved type in long mode', unused(0x0000880030000067n, 'long'), 'warning', /reserved type 0x8/),
    fires('a limit that takes in other data', table([...FLAT, ...JUNK]), 'note', /reserved type/),
    fires('15 such entries are still a table', table([...FLAT, ...JUNK.slice(1)]), 'warning', /Likewise 0x20/),
    fires(
      'among other data, an entry in use',
      table([0n, 0x00cf8a000000ffffn, DATA, ...JUNK], { code: 8 }),
      'error',
      /set S/,
    ),
    quiet('an LDT', unused(LDT_ENTRY)),
    quiet(
      "Firecracker's flat TSS",
      table([...FLAT, 0x008f8b000000ffffn], { tss: 'none' }),
      'warning tss-limit-too-large',
    ),
    quiet('a gate that is not present', unused(gate({ attributes: 0x0e }))),
  ],
  'not-present': [
    fires('kernel code', code32(0x00cf1b000000ffffn), 'error', /the kernel code selector names it/, {
      corrected: CODE32,
      fields: ['p'],
    }),
    fires('a stack', data32(0x00cf13000000ffffn), 'error', /kernel data selector/),
    fires('unused data with a base', unused(0x00cf13123456ffffn), 'warning', /bit 47\)\. Fix/),
    fires('an unused TSS', table([...FLAT, 0x0000090030000067n], { tss: 'none' }), 'warning', /32-bit TSS/),
    fires('a flat entry with neither S nor P', unused(0x00cf0a000000ffffn), 'warning', /not present/),
    fires('an LDT that is loaded', unused(0x000002004000000fn), 'error', /LDT selector names it/),
    quiet('present', code32(CODE32)),
    quiet('bytes that nobody meant as a descriptor', unused(0x0000000012345678n)),
  ],
  'zero-limit': [
    fires('code', code32(0x00409b0000000000n), 'error', /limit 0,/, { corrected: CODE32, fields: ['limit', 'g'] }),
    fires('code with no room for an instruction', code32(0x00409b0000000003n), 'error', /limit 3/),
    fires('data', data32(0x0040930000000000n), 'error', /data with limit 0/),
    fires(
      'data in compatibility mode',
      k64({ gdt: { 7: CODE32, 2: 0x0040930000000000n }, cs: 0x38 }),
      'error',
      /data with limit 0/,
    ),
    fires('parked in FS', k32({ gdt: { 6: 0x0040930000000000n }, fs: 0x30 }), 'note', /limit 0/),
    fires('parked in GS', k32({ gdt: { 6: 0x0040930000000000n }, gs: 0x30 }), 'note', /limit 0/),
    fires('in GS and in DS', k32({ gdt: { 6: 0x0040930000000000n }, gs: 0x30, ds: 0x30 }), 'error', /limit 0/),
    fires('64-bit code in a table that is read for protected mode', code32(0x00209b0000000000n), 'error', /limit 0/),
    quiet('code with room', code32(0x00409b0000000004n)),
    quiet('data of two bytes', data32(0x0040930000000001n)),
    quiet('64-bit code and its data', table([0n, 0x00209b0000000000n, 0x0000930000000000n])),
    quiet('the same in a running kernel', k64({ gdt: { 1: 0x00209b0000000000n, 2: 0x0000930000000000n } })),
    quiet('64-bit code that a 32-bit kernel holds for later', k32({ gdt: { 6: 0x00209b0000000000n }, ds: 0x30 })),
    quiet('expand-down data, for which that is the largest size', data32(0x0040970000000000n)),
    quiet('a placeholder', unused(0x0040930000000000n)),
  ],
  'empty-expand-down': [
    fires('a flat stack', data32(0x00cf97000000ffffn), 'error', /bit 42/, { corrected: DATA }),
    fires('unused', unused(0x00cf97000000ffffn), 'warning', /limit 0xffffffff/),
    fires('in 64-bit code', table([0n, CODE64, 0x00cf97000000ffffn]), 'note', /expand-down/),
    quiet('one valid offset', unused(0x000097000000fffen)),
  ],
  'code-size-mismatch': [
    fires('L=0 in long mode', table(FLAT, { mode: 'long' }), 'error', /L=0/, { corrected: CODE64 }),
    fires('flat code with D=0', code32(0x008f9b000000ffffn), 'warning', /page-granular/, { corrected: CODE32 }),
    fires('L=1 in protected mode', code32(0x00209b000000ffffn), 'warning', /only long mode reads/, {
      corrected: 0x00409b000000ffffn,
    }),
    quiet('16-bit code', table([0n, 0x00009b000000ffffn, 0x000093000000ffffn])),
    quiet('a kernel in compatibility mode', k64({ gdt: { 7: CODE32 }, cs: 0x38 })),
    quiet('user code', table([...FLAT, USER_DATA, 0x008ffb000000ffffn])),
    quiet('code that is only read', k32({ gdt: { 6: 0x008f9b000000ffffn }, fs: 0x30 })),
  ],
  'granularity-missing': [
    fires('code', code32(0x004f9b000000ffffn), 'warning', /1 MiB/, { corrected: CODE32 }),
    fires('unused 32-bit data', unused(0x004f93000000ffffn), 'warning', /set G/),
    fires('16-bit code in use', code32(0x000f9b000000ffffn), 'warning', /set G/),
    fires('16-bit code for the way back', unused(0x000f9b000000ffffn), 'note', /set G/),
    fires('32-bit code in long mode', unused(0x004f9b000000ffffn, 'long'), 'warning', /set G/),
    quiet('a smaller limit', code32(0x004f9b000000fffen)),
    quiet('64-bit code', table([0n, 0x002f9b000000ffffn])),
    quiet('a TSS', table([...FLAT, 0x000f89003000ffffn]), 'warning tss-limit-too-large'),
  ],
  'stack-16-bit': [
    fires('a flat stack with B=0', data32(0x008f93000000ffffn), 'warning', /B=0/, { corrected: DATA }),
    fires(
      "ring 3's stack, beside 16-bit kernel code",
      table([0n, 0x00009b000000ffffn, DATA, 0x008ff3000000ffffn, USER32]),
      'warning',
      /Entry 3/,
    ),
    quiet('a stack of 64 KiB', data32(0x000093000000ffffn)),
    quiet('16-bit code', table([0n, 0x00009b000000ffffn, 0x008f93000000ffffn])),
    quiet('64-bit mode', table([0n, CODE64, 0x008f93000000ffffn])),
    quiet('data that is no stack', k32({ gdt: { 6: 0x008f93000000ffffn }, ds: 0x30 })),
  ],
  'conforming-kernel-code': [
    fires('a table', table([0n, CONFORMING, DATA, USER_DATA, USER32]), 'warning', /stays in ring 3/, {
      corrected: CODE32,
    }),
    fires('gates lead to it', k32({ gdt: { 1: CONFORMING } }), 'error', /conforming/),
    fires('other kernel code exists', k32({ gdt: { 1: CONFORMING, 6: CODE32 } }), 'warning', /Entry 1/),
    quiet('no ring 3', code32(CONFORMING)),
    quiet('a library beside the kernel code', k32({ gdt: { 6: CONFORMING } })),
    quiet('conforming user code', k32({ gdt: { 1: CODE32, 4: 0x00cfff000000ffffn }, cpl: 3 })),
  ],
  'base-ignored': [
    fires('64-bit code', table([0n, 0x00af9b001000ffffn]), 'warning', /base 0x1000/, { corrected: CODE64 }),
    fires('in CS of a running kernel', k64({ gdt: { 1: 0x00af9b001000ffffn } }), 'warning', /base 0x1000/),
    quiet('GS is loaded from it', k64({ gdt: { 1: 0x00af9b001000ffffn }, gs: 8 })),
    quiet('FS is loaded from it', k64({ gdt: { 7: 0x00af9b001000ffffn }, fs: 0x38 })),
    quiet('32-bit code', unused(0x00cf9b001000ffffn, 'long')),
    quiet('data', unused(0x00af93001000ffffn, 'long')),
    quiet('protected mode', unused(0x00af9b001000ffffn)),
  ],
  'reserved-flag': [
    fires('L on data', table([0n, CODE64, 0x00af93000000ffffn]), 'note', /L=1/, { corrected: 0x008f93000000ffffn }),
    fires('AVL', data32(0x00df93000000ffffn), 'note', /AVL/, { corrected: DATA }),
    quiet('L on code', table([0n, CODE64, DATA])),
    quiet("a gate's offset", unused(gate({ attributes: 0x8c, offset: 0x300000n }))),
    quiet('a reserved type', unused(0x0030080012345678n)),
  ],
  'accessed-bit-clear': [
    fires('a table', code32(0x00cf9a000000ffffn), 'note', /A=0/, { corrected: CODE32 }),
    quiet('set', code32(CODE32)),
    quiet('an LDT', unused(LDT_ENTRY)),
    quiet('a running kernel', k32({ gdt: { 6: 0x00cf92000000ffffn } })),
  ],
};
