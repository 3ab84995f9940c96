// The manuals' short names, in words for a reader who has not met them.

import type { Finding } from '../diagnosis/rule.ts';

const TERMS: readonly (readonly [term: string, meaning: string])[] = [
  ['#GP', 'a general protection fault'],
  ['#PF', 'a page fault'],
  ['#DF', 'a double fault'],
  ['#NP', 'the fault for a segment that is not present'],
  ['#SS', 'a stack fault'],
  ['#TS', 'the fault for an invalid TSS'],
  ['#UD', 'the fault for an invalid opcode'],
  ['#DE', 'a divide error'],
  ['DPL', 'the privilege level of a descriptor: 0 for the kernel, 3 for programs'],
  ['RPL', "the privilege level in a selector's low two bits"],
];

/** The meanings of the terms that this finding is the first of `all` to use. */
export function termsText(finding: Finding, all: readonly Finding[]): string {
  const uses = ({ event = '', message, fix }: Finding, term: string): boolean =>
    `${event} ${message} ${fix}`.includes(term);
  return TERMS.filter(([term]) => all.find((each) => uses(each, term)) === finding)
    .map(([term, meaning]) => `${term} is ${meaning}.`)
    .join(' ');
}

/** Findings set code between backticks. */
export const withCode = (text: string, shown: (code: string) => string): string =>
  text.replace(/`([^`]+)`/g, (_, code) => shown(code));
