import { placeText } from '../../capture/history/event-text.ts';
import { isRealModeLeftover } from '../../tables/hidden-caches.ts';
import { isCode } from '../../x86/descriptor.ts';
import { EFER } from '../../x86/register-bits.ts';
import { linearIp } from '../../x86/registers.ts';
import { entryName, indexOf, selectorHex } from '../../x86/selector.ts';
import { ownEvents, placeOf, rootCause } from '../cause-parts/cause.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { change } from '../rules/descriptor-fixes.ts';

function wrongWidth(context: RuleContext): Draft[] {
  const { width } = faultOf(context)?.clues ?? {};
  if (!width) return [];
  const { at, runs, assembled, meant, seen } = width;
  const lead = `The code at ${placeText(at)} reads as ${assembled}-bit code, and the CPU runs it as ${runs}-bit code: \`${meant}\` becomes ${seen.startsWith('an ') ? seen : `\`${seen}\``}.`;
  const directive = `assemble that code for ${runs} bits (\`bits ${runs}\` in NASM, \`.code${runs}\` in GAS)`;
  const event = ownEvents(context, 'mode', 'far-transfer').find(
    ({ state }) => state && linearIp(state.registers) === at.address,
  );
  const { segments, efer = 0n } = event?.state?.registers ?? {};
  const wasJump = event?.kind === 'far-transfer' || event?.to === 'long';
  if (event && !wasJump && assembled > runs)
    return rootCause(
      `${lead} The width changes only when CS is loaded.`,
      `far-jump to a ${assembled}-bit code segment first, and ${directive} up to that jump`,
      { at },
    );
  if (
    !segments ||
    !wasJump ||
    assembled < runs ||
    isRealModeLeftover(segments.cs) ||
    (assembled === 64 && !(efer & EFER.LMA))
  )
    return rootCause(lead, directive, { at });
  const { selector } = segments.cs;
  const quad = context.cpu.gdt.quads[indexOf(selector)] ?? 0n;
  const [bit, mended] =
    assembled === 64
      ? ['L=0 (bit 53)', change('set L and clear D', quad, { l: 1, db: 0 })]
      : ['D=0 (bit 54)', change('set D and clear L', quad, { l: 0, db: 1 })];
  const other = context.entries.find(
    ({ descriptor: d }) => isCode(d) && d.dpl === 0 && (assembled === 64 ? d.l : d.db),
  );
  const message = `${lead} The far jump went to ${entryName(selector)}, which has ${bit}.`;
  return other
    ? rootCause(message, `jump to ${selectorHex(other.selector)}, the table's ${assembled}-bit code`, {
        at: placeOf(event),
        selector,
      })
    : rootCause(message, mended.fix, { ...mended, at: placeOf(event), selector });
}

export const codeWidthRule: Rule = {
  id: 'code-width',
  layer: 'code',
  basis: 'pattern',
  severity: 'error',
  summary: 'Code is assembled for another width than it runs in.',
  explanation:
    'After a crash, the code at the entry and behind each mode switch is decoded at 16, 32 and 64 bits. It is reported if it makes sense only at another width.',
  check: wrongWidth,
};
