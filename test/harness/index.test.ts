import { expect, test } from 'vitest';
import { boot, callGate, code, explain, fromQuads, InputError, readTable, toJson, tss } from '../../harness/index.ts';
import { CODE32, DATA, file, gdtlab, quadText } from '../support.ts';

const FLAT = [0n, CODE32, DATA];

test.each([
  [() => code({ dlp: 3 }), 'code: unknown key "dlp"; did you mean "dpl"?'],
  [() => code({ writable: true }), 'unknown key "writable"'],
  [() => tss({ ioports: [1] }), 'did you mean "ioPorts"?'],
  [() => callGate({ target: 8, offset: 0, params: 1 }), 'unknown key "params"'],
  [() => fromQuads(FLAT, { limt: 7 }), 'did you mean "limit"?'],
])('an unknown key is an error (%#)', (make, message) => {
  expect(make).toThrow(InputError);
  expect(make).toThrow(message);
});

test("a misspelt option rejects, and a caller's own key does not", async () => {
  await expect(explain(FLAT, { stirct: true })).rejects.toThrow('did you mean "strict"?');
  expect((await explain(FLAT, { label: 'mine', json: true, engine: 'qemu' })).ok).toBe(true);
});

test('bytes and typed arrays are tables', async () => {
  const quads = BigUint64Array.from(FLAT);
  const inside = Buffer.concat([Buffer.alloc(3), Buffer.from(quads.buffer)]).subarray(3);
  for (const input of [quads, quads.buffer, inside]) {
    expect(toJson(await explain(input)).entries.map(({ quad }) => BigInt(quad))).toEqual(FLAT);
    expect((await boot(input)).cpus[0].table).toHaveLength(3);
  }
});

test('toJson gives what --json prints', async () => {
  const path = file('gdt.txt', quadText([0n, 0x00ef9a000000ffffn]));
  expect(JSON.stringify(toJson(await explain(path)))).toBe((await gdtlab(['explain', path, '--json'])).stdout);
});

test('the values of a spec may be in any letter case', async () => {
  const spec =
    'mode: Protected\nroles: {code: KERNEL, tss: None}\nentries:\n- {name: kernel, kind: CODE, accessed: FALSE, granularity: Page, limit: 0XFFFFFFFF}\n- {kind: Data, accessed: False}\n- {kind: Call-Gate, target: Kernel, offset: 0}';
  expect((await readTable(file('gdt.yaml', spec))).quads).toEqual([...FLAT, 0x00008c0000080000n]);
});
