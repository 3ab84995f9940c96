import { describe, expect, test } from 'vitest';
import { parseRegisters } from '../../../capture/logs/info-registers.ts';
import { explain } from '../../../harness/index.ts';
import { file, fixture, serious } from '../../support.ts';

describe.each(['qemu-7.2.22', 'qemu-10.0.2'])('%s', (version) => {
  const registers = (name) => parseRegisters(fixture(`${version}/info-registers-${name}.txt`));
  const explained = (name) => explain(file(name, fixture(`${version}/${name}`)));

  test.each([
    ['real', 'real', 0],
    ['unreal', 'real', 0],
    ['pe-set-before-far-jump', 'protected', 0],
    ['protected', 'protected', 0],
    ['protected-odd-descriptors', 'protected', 0],
    ['protected-ring3', 'protected', 3],
    ['compat', 'compatibility', 0],
    ['long', 'long', 0],
    ['long-after-sysret', 'long', 3],
  ])('the dump "%s" is of %s mode at CPL %i', (name, mode, cpl) => {
    expect(registers(name)).toMatchObject({ mode, cpl });
  });

  test('addresses in the higher half keep every bit', () => {
    expect(registers('long-high-half')).toMatchObject({
      gdtr: { base: 0xffffffff80008000n, limit: 0x7f },
      segments: { tr: { selector: 0x48, base: 0xffffffff8000a000n, limit: 0x67 } },
    });
    expect(registers('compat-high-half')).toMatchObject({
      gdtr: { base: 0xffffffff80008000n },
      segments: { cs: { flags: 0xc09b00 } },
    });
  });

  test('a triple fault is traced to its first exception', async () => {
    const result = await explained('triple-fault-long.log');
    expect(result).toMatchObject({ ok: false, fault: { vector: 13, errorCode: 0x80, address: 0x1043cn } });
    expect(result.findings[0].message).toContain('beyond the GDTR limit 0x7f');
  });

  test.each([
    ['triple-fault-long-pagefault.log', 'gdt-unmapped'],
    ['triple-fault-protected.log', 'selector-fault'],
    ['triple-fault-real.log', 'other-crash'],
    ['abort-invalid-tss-type.stderr', 'tss-not-loaded'],
  ])('%s is put down to %s', async (name, rule) => {
    expect(serious(await explained(name))).toEqual([`error ${rule}`]);
  });

  test('the dump of a healthy CPU passes', async () => {
    expect(await explained('info-registers-long.txt')).toMatchObject({
      ok: true,
      fault: null,
      cpus: [{ mode: 'long' }],
    });
  });
});

test('a dump that is cut short names what it lacks', () => {
  expect(() => parseRegisters(fixture('qemu-7.2.22/info-registers-long.txt').split('GDT=')[0])).toThrow(
    /incomplete: it lacks/,
  );
});
