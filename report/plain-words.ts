// The manuals' short names, in words for a reader who has not met them.

import type { Finding } from '../diagnosis/rule.ts';

const TERMS: Readonly<Record<string, string>> = {
  '#GP': 'general protection fault',
  '#PF': 'page fault',
  '#DF': 'double fault',
  '#NP': 'segment-not-present fault',
  '#SS': 'stack fault',
  '#TS': 'invalid-TSS fault',
  '#UD': 'invalid-opcode fault',
  '#DE': 'divide error',
  DPL: 'privilege level',
  RPL: 'requested privilege level',
};

/** The finding, with each term in words where the report first uses it. */
export function inWords(finding: Finding, all: readonly Finding[]): Finding {
  const earlier = all
    .slice(0, Math.max(0, all.indexOf(finding)))
    .map(({ event, message, fix }) => `${event} ${message} ${fix}`)
    .join();
  const told = new Set(Object.keys(TERMS).filter((term) => earlier.includes(term)));
  const spelt = (text: string): string =>
    text.replace(/(#[A-Z]{2})(\(\w+\))?|\b[DR]PL\b/g, (whole, exception: string | undefined, _, offset: number) => {
      const term = exception ?? whole;
      const words = TERMS[term];
      if (!words || told.has(term)) return whole;
      told.add(term);
      return exception
        ? `${/^i/.test(words) ? 'an' : 'a'} ${words}, ${whole}${text[offset + whole.length] === ' ' ? ',' : ''}`
        : `${words} (${term})`;
    });
  return {
    ...finding,
    event: finding.event && spelt(finding.event),
    message: spelt(finding.message),
    fix: spelt(finding.fix),
  };
}

/** Findings set code between backticks. */
export const withCode = (text: string, shown: (code: string) => string): string =>
  text.replace(/`([^`]+)`/g, (_, code) => shown(code));
