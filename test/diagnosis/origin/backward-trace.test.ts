// The encodings are those of Intel's manual, volume 2.

import { expect, test } from 'vitest';
import { openCalls } from '../../../diagnosis/origin/stack-tracking.ts';
import { traceInputs } from '../../../diagnosis/origin/start-trace.ts';
import { CODE, CONTEXT, recordOf } from './records.ts';

const STORE_EAX = ['a300200000', ['store', 0x2000, 4]];

/** The steps behind these bits of the dword at 0x2000, as the index of each instruction and what it did. */
async function stepsOf(steps, mask) {
  const { decoded, indexOf } = recordOf(steps);
  const trace = await traceInputs(
    decoded,
    { cpu: 0 },
    [{ kind: 'bytes', bytes: [0x2000, 0x2001, 0x2002, 0x2003], mask }],
    CONTEXT,
  );
  return trace.steps.map(({ address, how }) => `${indexOf(address)} ${how}`);
}

test('a constant is followed through a register, past an instruction that has no hand in it', async () => {
  // mov ebx, 0x92; mov ecx, 1; mov eax, ebx
  expect(await stepsOf([['bb92000000'], ['b901000000'], ['89d8'], STORE_EAX])).toEqual([
    '3 copied',
    '2 copied',
    '0 made',
  ]);
});

test('a constant is followed through the stack', async () => {
  // push 0x12; pop eax
  const steps = [['6a12', ['store', 0x7ffc, 4]], ['58', ['load', 0x7ffc, 4]], STORE_EAX];
  expect(await stepsOf(steps)).toEqual(['2 copied', '1 copied', '0 made']);
});

test.each([
  [0x00ffn, ['2 copied', '0 made']],
  [0xff00n, ['2 copied', '1 made']],
])('only the bits %i are followed', async (mask, expected) => {
  // mov al, 1; mov ah, 2
  expect(await stepsOf([['b001'], ['b402'], STORE_EAX], mask)).toEqual(expected);
});

test('a shift moves the bits that are followed', async () => {
  // mov al, 1; mov ah, 2; shl eax, 8
  expect(await stepsOf([['b001'], ['b402'], ['c1e008'], STORE_EAX], 0xff00n)).toEqual([
    '3 copied',
    '2 computed',
    '0 made',
  ]);
});

test('the calls that have returned are not in the backtrace', async () => {
  const call = (slot) => ['e800000000', ['store', slot, 4]];
  const { decoded, indexOf } = recordOf([
    call(0x7ffc),
    call(0x7ff8),
    ['c3', ['load', 0x7ff8, 4]],
    call(0x7ff8),
    ['90'],
  ]);
  expect((await openCalls(decoded, decoded.record.end, 0, 0x7ff8)).map(indexOf)).toEqual([3, 0]);
});

test('positions go on from the start of a record that has lost its oldest entries', async () => {
  const { decoded } = recordOf([['90'], STORE_EAX, ['90']], { start: 1000 });
  const positionOf = async (before) => (await decoded.lastAt(CODE + 6n, 0, before))?.position;
  expect([decoded.record.isWhole, await positionOf(), await positionOf(1003)]).toEqual([false, 1003, undefined]);
});

test('a long search ends when its pause throws', async () => {
  const pause = () => Promise.reject(new Error('out of time'));
  const { decoded } = recordOf(
    Array.from({ length: 40_000 }, () => ['90']),
    { pause },
  );
  await expect(decoded.lastAt(0n, 0)).rejects.toThrow('out of time');
});
