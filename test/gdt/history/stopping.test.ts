import { expect, test } from 'vitest';
import { parseRegisters } from '../../../gdt/formats/registers.ts';
import { RestDetector } from '../../../gdt/history/stopping.ts';
import { fixture } from '../../support.ts';

const base = parseRegisters(fixture('qemu-7.2.22/info-registers-protected.txt'));
const asleep = { ...base, halted: true, flags: 0x202 };

/** Looks every 50 ms, and gives the first rest with the glance that showed it. */
function firstRest(glanceAt) {
  const detector = new RestDetector();
  for (let step = 0; step < 400; step++) {
    const glance = { ms: step * 50, cpus: [asleep], progress: 0, ...glanceAt(step) };
    const rest = detector.next(glance);
    if (rest) return { ...rest, ...glance };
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
