// Small execution records, in the layout that plugin/execution-record.c states.

import { ExecutionRecord } from '../../../capture/execution-record.ts';
import { DecodedRecord } from '../../../diagnosis/origin/decoded-record.ts';

export const CODE = 0x100000n;
export const CONTEXT = { isInImage: () => true, isLoader: () => false, isCode: () => true, ringStack: [] };

/** Each step is the bytes of a 32-bit instruction in hexadecimal, and its accesses as ['load' | 'store', address, size]. */
export function recordOf(steps, { start = 0, pause } = {}) {
  let address = CODE;
  const instructions = steps.map(([digits]) => {
    const instruction = { address, bytes: Buffer.from(digits, 'hex'), startsBlock: true };
    address += BigInt(instruction.bytes.length);
    return instruction;
  });
  const entries = steps.flatMap(([, ...accesses], number) => [
    number * 0x10000,
    ...accesses.map(
      ([kind, physical, size]) => physical * 0x10000 + (Math.log2(size) << 2) + (kind === 'store' ? 2 : 1),
    ),
  ]);
  const words = Uint32Array.from(entries.flatMap((entry) => [entry % 2 ** 32, Math.floor(entry / 2 ** 32)]));
  const stores = steps.flatMap(([, ...accesses]) => accesses.filter(([kind]) => kind === 'store'));
  const storeCount = (byte) => stores.filter(([, physical]) => physical >> 3 === byte >> 3).length;
  const record = new ExecutionRecord(words, (number) => instructions[number], storeCount, start, pause);
  return {
    decoded: new DecodedRecord(record, 32, new Set()),
    indexOf: (at) => instructions.findIndex((each) => each.address === at),
  };
}
