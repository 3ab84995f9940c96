// How far the run got.

import type { Capture } from '../../capture/capture.ts';
import { eventsOf } from '../../capture/history/events.ts';
import { listed } from '../../x86/describe.ts';
import { hex } from '../../x86/numbers.ts';
import type { Draft, Rule } from '../rule.ts';

export const aboutRun = (severity: Draft['severity'], message: string, fix: string): Draft[] => [
  { severity, subjects: ['run'], selector: null, message, fix },
];

/** A boot loader or a DOS extender goes back there to call the BIOS, which loads a table of its own. */
const isBackInRealMode = ({ cpus, history }: Capture): boolean =>
  cpus[0]?.registers.mode === 'real' && eventsOf(history, 'mode').some(({ to }) => to === 'real');

/** The judge raises it only where nothing else fails the run. */
export const notRunRule: Rule = {
  id: 'check-not-run',
  layer: 'outcome',
  severity: 'error',
  summary: 'A check that was asked for was not carried out.',
  explanation:
    'A run that crashed or missed its stop is compared with nothing, and writes no snapshot. With the rule for that turned off, the run would otherwise pass. This rule cannot be turned off.',
  check: ({ capture: { skipped = [] } }) =>
    skipped.length > 0
      ? aboutRun(
          'error',
          `The run did not get as far as ${listed(skipped)}.`,
          'run without --ignore to see what ended it',
        )
      : [],
};

export const runRules: readonly Rule[] = [
  {
    id: 'kernel-never-started',
    layer: 'run',
    severity: 'error',
    summary: 'The kernel did not start, or never left real mode.',
    explanation:
      "The only table to see is the firmware's or the boot loader's, and that proves nothing about the kernel. A boot sector that ends QEMU by itself has done what it was for, and passes.",
    check: ({ capture: { stop, isAdvancing } }) => {
      if (!stop || stop.started || (stop.entered && stop.status !== undefined)) return [];
      const isSlow = stop.guest === 'working' && isAdvancing !== false;
      const menu = stop.isInLoader ? ' with no key pressed' : '';
      return aboutRun(
        'error',
        `The kernel never started on a table: ${stop.text}, the GDTR was still that of the firmware or the loader.`,
        `check that the image boots in plain QEMU${menu}${isSlow ? ', and give a slow boot a longer --timeout' : ''}`,
      );
    },
  },
  {
    id: 'stop-not-reached',
    layer: 'run',
    severity: 'error',
    summary: 'The run never reached the stop that was asked for.',
    explanation:
      'The kernel halted, reset the machine or ran into the time-out first. What the CPU held then is audited all the same.',
    check: ({ capture: { stop, fault, isAdvancing } }) => {
      if (
        !(stop?.started || (stop?.entered && stop.status !== undefined)) ||
        (fault && !fault.meant) ||
        (!stop.missed && stop.kind !== 'reset')
      )
        return [];
      const message = stop.missed
        ? `The run never reached ${stop.missed}; it ended ${stop.text}.`
        : `The run ended ${stop.text}.`;
      if (stop.kind !== 'timeout')
        return aboutRun('error', message, 'choose a stop that comes earlier, with --until or --until-serial');
      const mayGetThere = stop.guest !== 'dead' && stop.guest !== 'waiting' && isAdvancing !== false;
      return aboutRun('error', message, mayGetThere ? 'raise --timeout, or check that the stop can be reached' : '');
    },
  },
  {
    id: 'loader-table',
    isOfMissingStep: true,
    layer: 'run',
    severity: 'warning',
    summary: "The kernel still runs on its loader's table.",
    explanation:
      'Boot protocols promise little about that table: its memory may be reused, and its selectors differ from loader to loader.',
    check: ({ live, capture }) =>
      live?.borrowedFrom &&
      live.index === 0 &&
      capture.stop?.started &&
      capture.stop.kind !== 'reset' &&
      (capture.stop.isInLoader || !isBackInRealMode(capture))
        ? aboutRun(
            'warning',
            `The GDTR still points at the ${live.borrowedFrom}'s table, at ${hex(live.registers.gdtr.base)}: the kernel has not loaded one of its own.`,
            'load a GDT before the first segment load or interrupt, or look later with --until',
          )
        : [],
  },
  {
    id: 'msrs-not-read',
    layer: 'run',
    severity: 'warning',
    summary: 'The SYSCALL and SYSENTER MSRs were not audited.',
    explanation:
      "They come from a file that QEMU writes, and one that runs as another user cannot write to gdtlab's scratch folder.",
    check: ({ live }) =>
      live?.table && !live.msrs
        ? aboutRun(
            'warning',
            'The MSRs could not be read, so STAR and SYSENTER_CS were not audited.',
            'run gdtlab as the user that QEMU runs as',
          )
        : [],
  },
];
