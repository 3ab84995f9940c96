import { expect, test } from 'vitest';
import { parseRegisters } from '../../capture/logs/info-registers.ts';
import { ownerOf } from '../../capture/table-owner.ts';
import { fixture } from '../support.ts';

const flat = { ...parseRegisters(fixture('qemu-7.2.22/info-registers-protected.txt')), cr0: 0x11n };
const zeros = { read: async (_, length) => new Uint8Array(length) };

// The first two were seen for some milliseconds of each boot, too few to meet on purpose.
test.each([
  ['SeaBIOS', 0xf6180n, 0x37, 0xfffeb000n, 'firmware'],
  ["Bochs's BIOS", 0xf9ad7n, 0x30, 0xe0000n, 'firmware'],
  ['a kernel with a mangled base', 0xf6180n, 0x37, 0x100000n, undefined],
])('a table of zeros in the BIOS area is told by who runs: %s', async (_, base, limit, ip, owner) => {
  expect(await ownerOf({ ...flat, gdtr: { base, limit }, ip }, zeros, { isRom: false })).toBe(owner);
});
