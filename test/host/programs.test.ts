import { expect, onTestFinished, test, vi } from 'vitest';

test.for([
  ['x64', 'gdb'],
  ['arm64', 'gdb-multiarch'],
])('on %s the package for gdb is %s', async ([arch, name]) => {
  const real = Object.getOwnPropertyDescriptor(process, 'arch');
  onTestFinished(() => void Object.defineProperty(process, 'arch', real));
  Object.defineProperty(process, 'arch', { value: arch });
  vi.resetModules();
  const { packagesFor } = await import('../../host/programs.ts');
  expect(packagesFor(['gdb'], 'apt')).toEqual([name]);
});
