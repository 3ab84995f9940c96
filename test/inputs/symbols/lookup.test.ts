import { expect, test } from 'vitest';
import { demangle } from '../../../host/demangler.ts';
import { findSymbol, symbolAt } from '../../../inputs/symbols/lookup.ts';

test.each([
  ['_Z5kmainv', 'kmain'],
  ['_ZL4initP3Cpu', 'init'],
  ['_ZN6Kernel9Processor8gdt_initEv', 'Kernel::Processor::gdt_init'],
  ['_ZN7blog_os3gdt4init17h0123456789abcdefE', 'blog_os::gdt::init'],
  ['_RNvNtCs1a2B3c_7blog_os3gdt4init', 'blog_os::gdt::init'],
  ['_RNvCs9_6kernel6__start', 'kernel::_start'],
  ['_ZN3Gdt4loadILi8EEEvv', 'Gdt::load<8>'],
  ['_ZN3GdtC2Ev', 'Gdt::Gdt'],
  ['_RNvMCs9_6kernelNtB2_3Gdt4load', '<kernel::Gdt>::load'],
  ['kmain', 'kmain'],
])('%s is %s', (mangled, name) => {
  expect(demangle(mangled)).toBe(name);
});

const symbols = [
  { name: '_ZN2os3gdt4init17h0123456789abcdefE', address: 0x1000n, size: 0x20 },
  { name: '_ZN2os3idt4init17h0123456789abcdefE', address: 0x1020n, size: 0x20 },
];

test('a name may leave out its crate, as long as one symbol fits', () => {
  expect(findSymbol(symbols, 'gdt::init').address).toBe(0x1000n);
  expect(() => findSymbol(symbols, 'init')).toThrow(/may be os::gdt::init .* or os::idt::init/);
});

test('an address outside every function has no symbol', () => {
  expect([0x1027n, 0x1040n].map((address) => symbolAt(symbols, address))).toEqual(['os::idt::init+0x7', undefined]);
});
