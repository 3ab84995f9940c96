// The log of a triple fault that Bochs writes with its usual settings. It has Bochs's reasons, and no table.

import { InputError } from '../../errors/errors.ts';
import type { Capture, LoggedCrash } from '../capture.ts';

const LINE = /^[ \t]*(\d{11,20})([a-z])\[CPU[\dA-F]{0,2} *\] (.*)/gim;
const END = /3rd \(\d+\) exception with no resolution/i;
const INSTRUCTION = /^\(\d+\)\.\[\d+\] \[0x[\da-f]+\] [\da-f]{4}:([\da-f]{1,16}) \([^)\n]{0,200}\): ([^;\n]{1,200});/im;

export const looksLikeBochsLog = (text: string): boolean =>
  END.test(text) || (text.search(LINE) >= 0 && !/GDT\[0x|, dh=0x|<bogus/i.test(text));

export function parseBochsLog(log: string): Capture {
  const end = log.search(END);
  const upToEnd = end < 0 ? log : log.slice(0, end);
  const lines = [...upToEnd.matchAll(LINE)].map(([, tick, level = '', said = '']) => ({
    tick,
    level: level.toLowerCase(),
    said: said.trim(),
  }));
  const errors = lines.filter(({ level, said }) => level === 'e' && !/^exception\(\):?$/i.test(said));
  const isDouble = errors.some(({ said }) => /^interrupt.*vector=0x08/i.test(said));
  if (end < 0 && !isDouble)
    throw new InputError("Bochs's log shows no triple fault; `gdtlab check` runs the kernel itself");
  // One instruction raised them all, so they have the same tick.
  const tick = lines.findLast((line) => end >= 0 || errors.includes(line))?.tick;
  const reasons = errors.filter((line) => line.tick === tick).map(({ said }) => said.slice(0, 200));
  const state = upToEnd.slice(Math.max(0, upToEnd.lastIndexOf('CPU is in')));
  const [, offset, instruction] = INSTRUCTION.exec(state) ?? [];
  const [base, ip = offset] = [/ CS:\w{4}\([^)\n]{0,20}\) ([\da-f]{8})/i, /[ER]IP=[\da-f]+ \(([\da-f]{8,16})\)/i].map(
    (field) => field.exec(state)?.[1],
  );
  const cr2 = /CR2=(0x[\da-f]{8,16})\b/i.exec(state)?.[1];
  const logged: LoggedCrash = {
    reasons,
    instruction: instruction?.trim(),
    address: ip === undefined || base === undefined ? undefined : BigInt(`0x${base}`) + BigInt(`0x${ip}`),
    cr2: cr2 === undefined ? undefined : BigInt(cr2),
    takesInterrupts: / df IF tf | DF IF /.test(state),
  };
  return {
    cpus: [],
    logged,
    unchecked: [{ what: 'the GDT, the IDT, the TSS and the MSRs', why: "Bochs's log does not hold them" }],
  };
}
