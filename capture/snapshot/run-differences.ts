// How what happened in a run differs from a snapshot. What depends on timing is no difference.

import type { Difference } from '../../tables/diff.ts';
import { exceptionName } from '../../x86/describe.ts';
import type { Capture } from '../capture.ts';
import { irqsThatAre } from '../interrupt-controllers.ts';
import { ANY, type Snapshot } from './file.ts';
import { OFTEN, ONCE } from './run-rows.ts';

const ENDINGS: Readonly<Record<string, string>> = {
  crash: 'crashed',
  panic: 'ended in a panic',
  stuck: 'got stuck',
  halt: 'halted',
  wait: 'ended in a wait',
  'time-out': 'was at work until the time-out',
  reset: 'reset the machine',
  'asked-stop': 'came to the stop that was asked for',
  'exception-in-ring-3': 'ended in an exception in ring 3',
};

export function runDifferences(stored: Snapshot, live: Snapshot, capture: Capture, file: string): Difference[] {
  const hasEvents = stored.rows.has('run history') && live.rows.has('run history');
  const names = [...new Set([...stored.rows.keys(), ...live.rows.keys()])].filter(
    (name) => hasEvents && /^run (?!pics|end|history)/.test(name),
  );
  return [...names, 'run end'].flatMap((where) => {
    const [expected = 'nothing', actual = 'nothing'] = [stored, live].map(
      ({ rows }) => Object.values(rows.get(where) ?? {})[0],
    );
    if (expected === actual || expected === ANY) return [];
    const [kind = '', detail = '', ring = ''] = where.slice('run '.length).split('/');
    const by = (actual === 'nothing' ? stored : live).comments.get(where);
    const said = (text: string): Difference => ({ where, selector: null, field: kind, expected, actual, text });
    // On a machine with several CPUs, an idle loop that takes locks can pass for work. The report then has the mark !.
    const hasSeveralCpus = (capture.machineCpus ?? capture.cpus.length) > 1;
    const isIdleEitherWay =
      hasSeveralCpus && capture.isAdvancing === false && [expected, actual].sort().join() === 'time-out,wait';
    if (kind === 'end')
      return expected === 'nothing' || isIdleEitherWay
        ? []
        : said(`the run ${endingText(actual)}; in ${file} it ${endingText(expected)}`);
    if (kind === 'irq' || kind === 'vector') {
      const irq = kind === 'irq' ? Number(detail) : undefined;
      const hadTime = stored.rows.get('run end')?.how === 'wait';
      const isNew = expected === 'nothing' && actual === OFTEN && irq !== undefined && hadTime;
      const came = (how: string): string => (how === 'nothing' ? 'never came' : `came ${how.replaceAll('-', ' ')}`);
      return isNew || isLost(expected, actual, irq, capture)
        ? said(`${irq === undefined ? 'vector' : 'IRQ'} ${detail} ${came(actual)}; in ${file} it ${came(expected)}`)
        : [];
    }
    // On a busy host a timer switches tasks that would otherwise have run to their end.
    if (kind === 'kernel-stack-updated' && expected === 'nothing') return [];
    const [subject, verb] = stepWords(kind, detail, ring);
    const author = by ? `, ${kind === 'exception' ? 'in' : 'by'} ${by}` : '';
    return said(
      actual === 'nothing'
        ? `${subject} was never ${verb}; in ${file} it was${author}`
        : `${subject} was ${verb}${author}; in ${file} it never was`,
    );
  });
}

/** A run that ends by itself may be over before an interrupt is due. So fewer count only if it waited, or if the line is shut. */
function isLost(
  expected: string,
  actual: string,
  irq: number | undefined,
  { stop, interrupts, controllers }: Capture,
): boolean {
  const isFewer =
    expected === OFTEN ? actual === ONCE || actual === 'nothing' : actual === 'nothing' && irq !== undefined;
  if (!isFewer) return false;
  if (stop?.guest === 'waiting' && !interrupts?.isPartial) return true;
  const { pics = [] } = controllers ?? {};
  const isCascadeMasked = irq !== undefined && irq >= 8 && ((pics[0]?.masked ?? 0) & 4) !== 0;
  const isShut =
    isCascadeMasked || [...irqsThatAre('masked', pics), ...irqsThatAre('inService', pics)].includes(irq ?? -1);
  return isShut && expected === OFTEN && !interrupts?.isPartial;
}

const endingText = (how: string): string => ENDINGS[how] ?? how.replace('exit-', 'ended QEMU with status ');

function stepWords(kind: string, detail: string, ring: string): [subject: string, verb: string] {
  switch (kind) {
    case 'mode':
      return [`${detail} mode`, 'entered'];
    case 'ring':
      return [`ring ${detail}`, 'entered'];
    case 'call':
      return [detail === 'direct' ? 'SYSCALL, SYSENTER or a call gate' : `INT ${detail}`, 'used by ring 3'];
    case 'kernel-stack-updated':
      return ["the TSS's stack for ring 0", 'updated after ring 3 had been entered'];
    case 'exception':
      return [exceptionName(Number(detail)), `raised in ${ring.replace('ring', 'ring ')}`];
    default:
      return [kind.toUpperCase(), 'run'];
  }
}
