// No state of a CPU and its memory may cost the report.

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checkInputsOf } from '../../../diagnosis/origin/check-inputs.ts';
import { withClues } from '../../../harness/examine/read-clues.ts';
import { withInstruction } from '../../../harness/recording/exceptions/fault-details.ts';
import { readCpus } from '../../../harness/recording/read-cpus.ts';
import { recognise } from '../../../inputs/kernel.ts';
import { SymbolMap } from '../../../inputs/symbols/symbol-map.ts';
import { resultJson } from '../../../report/json.ts';
import { resultOf } from '../../../report/result.ts';
import { resultText } from '../../../report/terminal.ts';
import { fitting, range, toBytes } from '../../../x86/numbers.ts';
import { cpu } from '../../diagnosis/captures.ts';
import { sector } from '../../kernels/build.ts';
import { SEED } from '../../support.ts';

/** Like QEMU's monitor, it refuses an address that is none. Its words are random, zero, or like entries of a page table. */
function machineOf(registers, words) {
  const readPhysical = async (address, length) => {
    fitting('address', address, 64);
    const start = Number((address >> 12n) % 251n);
    return toBytes(range(length / 8).map((index) => words[(start + index) % words.length]));
  };
  return { readPhysical, registers: async () => [registers], msrs: async () => [{ star: words[0], sysenterCs: 0 }] };
}

const word = fc.oneof(
  fc.bigInt(0n, 2n ** 64n - 1n),
  fc.constant(0n),
  fc.bigInt(0n, 0xf_ffffn).map((frame) => (frame << 12n) | 3n | (frame << 44n) | (3n << 32n)),
);
const dword = fc.oneof(fc.bigInt(0n, 0xffff_ffffn), fc.bigInt(0xf000_0000n, 0xffff_ffffn), fc.bigInt(0n, 0x1000n));

test('a crash in any state is read, judged and printed', async () => {
  const disk = recognise(sector());
  const state = fc.record({
    bits: fc.constantFrom(32, 64),
    paging: fc.boolean(),
    vector: fc.constantFrom(6, 10, 11, 12, 13, 14),
    errorCode: fc.nat(0xffff),
    limit: fc.nat(0x200),
    values: fc.array(dword, { minLength: 7, maxLength: 7 }),
    words: fc.array(word, { minLength: 1, maxLength: 40 }),
  });
  await fc.assert(
    fc.asyncProperty(state, async ({ bits, paging, vector, errorCode, limit, values, words }) => {
      const [ip, rsp, cr2, cr3, cr4, gdt, idt] = values;
      const usual = cpu(bits).registers;
      const registers = {
        ...usual,
        ...{ ip, cr2, cr3, cr4: bits === 64 ? cr4 | 0x20n : cr4, cr0: paging || bits === 64 ? 0x8000_0001n : 1n },
        general: { ...usual.general, rsp },
        gdtr: { base: gdt, limit },
        idtr: { base: idt, limit },
      };
      const symbolMap = new SymbolMap();
      const { cpus, memory } = await readCpus(machineOf(registers, words), { isRom: false }, symbolMap);
      const raised = await withInstruction(
        { end: 'triple-fault', cpu: 0, chain: [{ vector, errorCode, cr2 }], registers },
        symbolMap,
        memory,
      );
      const fault = await withClues(raised, { memory, symbolMap, cpus, kernel: disk, history: [] });
      const result = resultOf(
        'check',
        'k',
        { cpus, fault, stop: { kind: 'fault', text: 'at the fault', started: true } },
        {},
      );
      expect(resultText(result)).toMatch(/^✗ k: triple fault/);
      expect(JSON.parse(JSON.stringify(resultJson(result))).ok).toBe(false);
      for (const finding of result.findings) checkInputsOf(finding, result.capture);
    }),
    { seed: SEED, numRuns: 300 },
  );
});
