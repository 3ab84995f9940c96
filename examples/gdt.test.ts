import { boot, code, data, probe, table, tss } from 'gdtlab';
import 'gdtlab/vitest';
import { expect, test } from 'vitest';

const gdt = table('long', {
  kernelCode: code({ bits: 64 }),
  kernelData: data(),
  userData: data({ dpl: 3 }),
  userCode: code({ bits: 64, dpl: 3 }),
  tss: tss({ base: 0xffff_8000_0000_5000n }),
});

test('the table boots, and the CPU holds its bytes', async () => {
  const result = await boot(gdt);
  expect(result).toPassAudit();
  expect(result).toMatchTable(gdt);
});

test('ring 3 cannot load the kernel data', async () => {
  const answer = await probe(gdt, { cpl: 3, op: 'load', register: 'ds', selector: gdt.selectors.kernelData });
  expect(answer).toMatchObject({ vector: 13, errorCode: 0x10, vouchedBy: 'engine' });
});

test('selectors carry their RPL, and their names are type-checked', () => {
  expect(gdt.selectors.userCode).toBe(0x23);
  // @ts-expect-error: there is no such entry
  expect(gdt.selectors.userCdoe).toBeUndefined();
});
