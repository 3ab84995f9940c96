import { expect, test } from 'vitest';
import { IdleDetector } from '../../../capture/history/idle-detection.ts';
import { parseRegisters } from '../../../capture/logs/info-registers.ts';
import { fixture } from '../../support.ts';

const base = parseRegisters(fixture('qemu-7.2.22/info-registers-protected.txt'));
const asleep = { ...base, halted: true, flags: 0x202 };

/** Looks every 50 ms, and gives the first rest with the sample that showed it. */
function firstRest(sampleAt) {
  const detector = new IdleDetector();
  for (let step = 0; step < 400; step++) {
    const sample = { ms: step * 50, cpus: [asleep], progress: 0, ...sampleAt(step) };
    const rest = detector.next(sample);
    if (rest) return { ...rest, ...sample };
  }
  return undefined;
}

test('a halt with interrupts off is final at once', () => {
  expect(firstRest(() => ({ cpus: [{ ...asleep, flags: 2 }] }))).toMatchObject({ kind: 'halted', ms: 0 });
});

test('a kernel is idle only after 30 seconds on its own clock, however fast that runs', () => {
  const rest = firstRest((step) => ({ guestSeconds: step }));
  expect(rest).toMatchObject({ kind: 'idle' });
  expect(rest.guestSeconds).toBeGreaterThan(30);
  expect(rest.onlySeconds).toBeUndefined();
});

test('new code starts the wait again', () => {
  expect(firstRest((step) => ({ guestSeconds: step, progress: Number(step > 25) })).guestSeconds).toBeGreaterThan(55);
});

test('a kernel that keeps doing new things is never at rest', () => {
  expect(firstRest((step) => ({ guestSeconds: step, progress: step }))).toBeUndefined();
});

test('on the real clock, the rest says how little of a pause it covers', () => {
  expect(firstRest(() => ({}))).toMatchObject({ kind: 'idle', onlySeconds: 1 });
});
