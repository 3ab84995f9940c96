// What the kernel itself says of its run, and a run that it never finished.

import type { Rule } from '../rule.ts';
import { deadlockRules } from './deadlock-rules.ts';
import { aboutRun } from './run-rules.ts';

export const exitStatusRule: Rule = {
  id: 'exit-status',
  layer: 'outcome',
  severity: 'error',
  summary: 'The guest did not end QEMU with the status that --success-code asks for.',
  explanation:
    'A write of the value N to isa-debug-exit gives the status 2N + 1, and a power-off gives 0. A guest that hangs gives none.',
  check: ({ capture: { successCode, stop } }) => {
    if (successCode === undefined || stop?.status === successCode) return [];
    return stop?.status === undefined
      ? aboutRun(
          'error',
          `The guest never ended QEMU, and was to do so with status ${successCode}.`,
          'see what the kernel printed last, and check that QEMU has its -device isa-debug-exit',
        )
      : aboutRun('error', `The guest ended QEMU with status ${stop.status}, and success is ${successCode}.`, '');
  },
};

export const resultRules: readonly Rule[] = [
  ...deadlockRules,
  {
    id: 'timed-out',
    layer: 'outcome',
    severity: 'error',
    summary: 'The time-out ended a guest that was still at work.',
    explanation:
      'What the kernel would have done later was not seen, which is a warning. Where the machine has an isa-debug-exit, the kernel is a test that never gave its result, which is an error.',
    check: ({ capture: { stop, isAdvancing } }) =>
      stop?.kind === 'timeout' && stop.guest === 'working' && stop.started && !stop.missed
        ? aboutRun(
            stop.owesExit ? 'error' : 'warning',
            `The guest was still at work ${stop.text}${stop.owesExit ? ', and had not written its result to isa-debug-exit' : ''}.${isAdvancing === false ? ' It had long run no new code.' : ''}`,
            `${isAdvancing === false ? 'if it is meant to go on for ever,' : 'raise --timeout, or'} say when to look with --until, --until-serial or --after`,
          )
        : [],
  },
  {
    id: 'failure-printed',
    layer: 'outcome',
    severity: 'error',
    summary: 'The guest printed text that --fail-on matches.',
    explanation:
      'The pattern is tried on all output of the serial ports and port 0xe9, and on the text screen at intervals and at the end.',
    check: ({ capture: { failure } }) =>
      failure
        ? aboutRun('error', `--fail-on matches this line on ${failure.on}:\n  ${failure.text.slice(0, 300)}`, '')
        : [],
  },
  exitStatusRule,
];
