// The CPU runs other code than the kernel's file has.

import { placeText } from '../../capture/history/event-text.ts';
import { eventsOf, latestOf } from '../../capture/history/events.ts';
import { isTextbook } from '../../tables/descriptor-heuristics.ts';
import { decode, isCode } from '../../x86/descriptor.ts';
import { hex, quadHex } from '../../x86/numbers.ts';
import { pageOf } from '../../x86/paging.ts';
import { cacheSegment } from '../../x86/registers.ts';
import { entryName } from '../../x86/selector.ts';
import { placeOf, rootCause } from '../cause-parts/cause.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';

function changedBytes(context: RuleContext): Draft[] {
  const { foreignCode, loading, displaced, walk } = faultOf(context)?.clues ?? {};
  // Those have rules that say more.
  if (
    !foreignCode ||
    loading ||
    displaced ||
    (walk && walk.physical === undefined && walk.linear === foreignCode.at.address)
  )
    return [];
  const { at, loadedAt } = foreignCode;
  const frame = foreignCode.walk?.physical;
  const lead = `The kernel's file has code at ${placeText(at)}`;
  if (frame === undefined || loadedAt === undefined)
    return rootCause(`${lead}, and memory holds other bytes there: that code was overwritten, or never loaded.`, '');
  return rootCause(
    `${lead}, which was loaded to ${hex(loadedAt)}. The page tables lead that address elsewhere, to ${hex(frame)}.`,
    `map the page at ${hex(pageOf(at.address))} to the frame ${hex(pageOf(loadedAt))}`,
  );
}

/** The next interrupt's return loads CS from the entry as it is now, and the code then runs at another place or width. */
function changedSegment(context: RuleContext): Draft[] {
  const { registers } = faultOf(context) ?? {};
  const cs = registers?.segments.cs;
  const write = latestOf(
    eventsOf(context.capture.history, 'table-write').filter(
      ({ selector, base }) => cs && selector >> 2 === cs.selector >> 2 && base === registers?.gdtr.base,
    ),
  );
  if (!cs || !write) return [];
  const [before, after] = [decode(write.before), decode(write.after)];
  // One usual segment in the place of another is meant.
  if (!isCode(before) || !isCode(after) || !isTextbook(write.before) || isTextbook(write.after)) return [];
  const moved = (['base', 'db', 'l'] as const).filter((field) => before[field] !== after[field]);
  const held = cacheSegment(cs, context.mode);
  const isInUse = moved.length > 0 && moved.every((field) => held[field] === after[field]);
  if (!isInUse) return [];
  const who = write.address === undefined ? 'something' : `the instruction at ${placeText(write)}`;
  return rootCause(
    `CS has been loaded anew from ${entryName(cs.selector)}, after ${who} changed that from ${quadHex(write.before)} to ${quadHex(write.after)}. So the code runs ${moved.includes('base') ? 'from another address' : 'at another width'}.`,
    'keep that write away from the entry',
    { at: placeOf(write), selector: cs.selector & ~3 },
  );
}

export const codeChangedRule: Rule = {
  id: 'code-changed',
  layer: 'memory',
  severity: 'error',
  summary: "The CPU runs other code than the kernel's file has.",
  explanation:
    'After a crash, the instruction in memory is compared with the ELF file. It may have been overwritten, its page may lead to another frame, or the descriptor in CS may have been overwritten.',
  check: (context) => [...changedSegment(context), ...changedBytes(context)].slice(0, 1),
};
