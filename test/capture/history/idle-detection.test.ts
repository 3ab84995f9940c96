import { expect, test } from 'vitest';
import { IdleDetector } from '../../../capture/history/idle-detection.ts';
import { WAITS } from '../../../capture/history/waits.ts';

/** Looks every 50 ms, and gives the first sample at which the guest is idle. */
function firstIdle(sampleAt) {
  const detector = new IdleDetector({ ...WAITS, realClockMs: 1000 });
  for (let step = 0; step < 400; step++) {
    const sample = { ms: step * 50, activity: 'waiting', isHalted: true, progress: 0, ...sampleAt(step) };
    const idle = detector.next(sample);
    if (idle) return { ...idle, ...sample };
  }
  return undefined;
}

test('a kernel is idle only after 30 seconds on its own clock, however fast that runs', () => {
  const idle = firstIdle((step) => ({ guestSeconds: step }));
  expect(idle.guestSeconds).toBeGreaterThan(30);
  expect(idle.onlySeconds).toBeUndefined();
});

test('new code starts the wait again', () => {
  expect(firstIdle((step) => ({ guestSeconds: step, progress: Number(step > 25) })).guestSeconds).toBeGreaterThan(55);
});

test.each([
  ['keeps doing new things', (step) => ({ progress: step })],
  ['works', () => ({ activity: 'working' })],
  ['has not been shown to wait', () => ({ activity: 'undecided' })],
])('a kernel that %s is never idle', (_, sampleAt) => {
  expect(firstIdle((step) => ({ guestSeconds: step, ...sampleAt(step) }))).toBeUndefined();
});

test('on the real clock, it says how little of a pause it covers', () => {
  expect(firstIdle(() => ({}))).toMatchObject({ ms: 1000, onlySeconds: 1 });
});
