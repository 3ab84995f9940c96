// Where a kernel stands whose run does not get ✓.

import type { Place } from '../capture/clues.ts';
import { controllersText } from '../capture/interrupt-controllers.ts';
import { FLAGS } from '../x86/register-bits.ts';
import { markOf, type Result } from './result.ts';
import { frameText, lineText } from './summary.ts';
import { printable } from './text.ts';

/** The place of the CPU that matters, and then its callers. After a crash it is the crash's. */
export function framesOf(result: Result): readonly Place[] {
  const { fault, frames: [first = []] = [], capture } = result;
  if (markOf(result) === '✓' || !capture.stop) return [];
  if (!fault || capture.fault?.meant) return first;
  const { address, symbol, file, line, backtrace } = fault;
  return backtrace ?? (address === null ? [] : [{ address, symbol: symbol ?? undefined, file, line }]);
}

/** Nothing for a crash, whose finding says where it is, nor for a guest that has ended QEMU. */
export function standingLines(result: Result): string[] {
  const { places = [], controllers, stop } = result.capture;
  if (markOf(result) === '✓' || places.length === 0) return [];
  const cpus = places.flatMap(({ cpu, registers: { halted, cpl, flags }, frames: [address = 0n] }, index) => {
    const [place = { address }, ...callers] = result.frames?.[index] ?? [];
    const who = places.length > 1 ? `CPU ${cpu}` : 'The CPU';
    const doing = halted ? 'is halted' : stop?.status === undefined ? 'runs' : 'was last';
    return [
      `${who} ${doing} ${place.symbol ? 'in' : 'at'} ${frameText(place)}, in ring ${cpl}, with interrupts ${flags & FLAGS.IF ? 'on' : 'off'}.`,
      ...(place.source ? [`  ${lineText(place)}   ${place.source}`] : []),
      ...callers.map((caller) => `  called from ${frameText(caller)}`),
    ];
  });
  return [...cpus, ...(controllers && stop?.started ? [controllersText(controllers)] : [])]
    .filter(Boolean)
    .map(printable);
}
