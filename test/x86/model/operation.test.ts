// Expected outcomes are from the instruction pages of Intel's SDM, volume 2.

import { expect, test } from 'vitest';
import { descriptorTable } from '../../../x86/descriptor-table.ts';
import { attempt, outcomeText } from '../../../x86/model/operation.ts';
import { encodeTss } from '../../../x86/tss.ts';
import { CODE32, CODE64, DATA } from '../../support.ts';

const load = (register, selector = 0x18) => ({ op: 'load', register, selector });
const at = (op, offset, more = {}) => ({ op, selector: 0x18, offset, ...more });
const on = (op, selector = 0x18) => ({ op, selector });

test.each([
  ['execute-only code cannot be loaded into DS', 'protected', 0, 0x00cf98000000ffffn, load('ds'), '#GP(0x18)'],
  ['data that is not present raises #NP', 'protected', 0, 0x00cf12000000ffffn, load('es'), '#NP(0x18)'],
  ['a stack that is not present raises #SS', 'protected', 0, 0x00cf12000000ffffn, load('ss'), '#SS(0x18)'],
  ['RPL 3 cannot load ring 0 data', 'long', 0, DATA, load('ds', 0x1b), '#GP(0x18)'],
  ['ring 3 may read conforming ring 0 code', 'protected', 3, 0x00cf9e000000ffffn, load('ds', 0x1b), 'success'],
  ['SS may be null in 64-bit ring 0', 'long', 0, 0n, load('ss', 0), 'success'],
  ['SS may not be null in compatibility mode', 'compatibility', 0, 0n, load('ss', 0), '#GP(0)'],
  ['L=1 with D=1 cannot be entered in long mode', 'long', 0, 0x00ef9a000000ffffn, at('jmp', 0n), '#GP(0x18)'],
  [
    'outside long mode L is ignored',
    'protected',
    0,
    0x00ef9a000000ffffn,
    at('jmp', 5n),
    'success, cs 0x18, linear 0x5',
  ],
  ['a far jump may not pass the limit', 'protected', 0, 0x00409a000000000fn, at('jmp', 0x10n), '#GP(0)'],
  ['64-bit code has no limit', 'long', 0, 0x00209a0000000000n, at('call', 0x1000n), 'success, cs 0x18, linear 0x1000'],
  [
    'IRET to ring 3 needs a stack with RPL 3',
    'protected',
    0,
    0x00cffa000000ffffn,
    at('iret', 0n, { selector: 0x1b, stack: 0x10 }),
    '#GP(0x10)',
  ],
  [
    'the last byte within the limit can be read, at the base',
    'protected',
    0,
    0x004092000400000fn,
    at('read', 0xfn),
    'success, linear 0x40f',
  ],
  ['a word may not straddle the limit', 'protected', 0, 0x004092000400000fn, at('read', 0xfn, { size: 2 }), '#GP(0)'],
  ['G scales the limit by pages', 'protected', 0, 0x00c0920000000000n, at('read', 0xfffn), 'success, linear 0xfff'],
  ['expand-down data starts above its limit', 'protected', 0, 0x0040960000000fffn, at('write', 0xfffn), '#GP(0)'],
  ['with B=0 expand-down data ends at 64 KiB', 'protected', 0, 0x0000960000000fffn, at('write', 0x10000n), '#GP(0)'],
  ['read-only data cannot be written', 'compatibility', 0, 0x00cf90000000ffffn, at('write', 0n), '#GP(0)'],
  ['64-bit code checks no rights', 'long', 0, 0x00cf90000000ffffn, at('write', 0n), 'success, linear 0x0'],
  ['LTR refuses a busy TSS', 'protected', 0, 0x00008b0000000067n, on('ltr'), '#GP(0x18)'],
  ['LTR does not look at the limit', 'protected', 0, 0x0000890000000000n, on('ltr'), 'success'],
  ['LTR refuses a 16-bit TSS in long mode', 'long', 0, 0x0000810000000067n, on('ltr'), '#GP(0x18)'],
  ['a task switch needs limit 0x67', 'protected', 0, 0x0000890000000066n, at('jmp', 0n), '#TS(0x18)'],
  ['LSL gives the limit in bytes', 'protected', 0, DATA, on('lsl'), 'ZF=1, value 0xffffffff'],
  ['VERW says no to code', 'protected', 0, CODE32, on('verw'), 'ZF=0'],
  [
    'a call gate takes its stack from the TSS',
    'protected',
    3,
    0x0000ec0000081000n,
    at('call', 0n, { selector: 0x1b }),
    'success, cs 0x8, ss 0x10, sp 0x77f0, linear 0x1000',
  ],
  ['a clear bit in the bitmap opens a port', 'protected', 3, 0n, { op: 'io', port: 0x80 }, 'success'],
  ['a set bit closes it', 'protected', 3, 0n, { op: 'io', port: 0x81 }, '#GP(0)'],
])('%s', (_, mode, cpl, quad, operation, expected) => {
  const long = mode !== 'protected';
  const bytes = encodeTss(32, { fields: { esp0: 0x7800, ss0: 0x10 }, ioPorts: [0x80] });
  const gdt = descriptorTable([0n, long ? CODE64 : CODE32, DATA, quad, 0n], long ? 'long' : 'protected');
  expect(
    outcomeText(
      attempt({ mode, cpl, gdt, tr: { selector: 0x28, bits: 32, limit: bytes.length - 1, bytes } }, operation),
    ),
  ).toBe(expected);
});
