// What a fix offers: another entry of the table, or other fields in this one.

import { type Descriptor, isCode, isWritable } from '../../x86/descriptor.ts';
import { type Field, withFields } from '../../x86/descriptor-layout.ts';
import { lookUp, type Refusal } from '../../x86/model/state.ts';
import { quadHex } from '../../x86/numbers.ts';
import { linearIp } from '../../x86/registers.ts';
import { withRpl } from '../../x86/selector.ts';
import type { Patch } from '../patch.ts';
import type { Draft } from '../rule.ts';
import type { RuleContext, Use } from '../rule-context.ts';
import { gatesPatch } from './gate-patches.ts';

/** An entry that would serve, to offer in a fix. */
export function suitable({ entries, mode }: RuleContext, as: Use['as'], ring: number): number | undefined {
  const fits = (d: Descriptor): boolean => {
    if (as === 'tss' || as === 'ldt') return d.kind === as;
    return d.dpl === ring && (as === 'code' ? isCode(d) && (mode === 'long' ? d.l : d.db) === 1 : isWritable(d));
  };
  const usable = entries.filter(({ descriptor }) => descriptor.p && fits(descriptor));
  // Many tables start with 16-bit segments for calls to the BIOS.
  const is16BitData = (d: Descriptor): boolean => isWritable(d) && 'db' in d && !d.db && !d.g && d.limit > 0;
  const found = usable.find(({ descriptor }) => !is16BitData(descriptor)) ?? usable[0];
  return found && withRpl(found.selector, as === 'tss' || as === 'ldt' ? 0 : ring);
}

/** Where the selector stands in memory, in a frame, a gate or the TSS, the one that the fix offers goes there. */
export function selectorPatch(context: RuleContext, use: Use, refusal: Refusal): Patch | undefined {
  const [{ origin, as, vector }, { selector }] = [use, refusal];
  const better = betterSelectorOf(context, use, refusal);
  const { instruction, registers } = context.capture.fault ?? {};
  if (better === undefined || !context.live) return undefined;
  const word = { kind: 'linear', size: 2, before: BigInt(selector), after: BigInt(better) } as const;
  if (vector !== undefined) return gatesPatch(context, selector, better);
  if (origin !== 'crash' || !instruction?.frame || !registers) return undefined;
  const slot = as === 'code' ? 1 : instruction.operation?.op === 'iret' ? 4 : 3;
  const { address, size } = instruction.frame;
  return {
    ...word,
    where: `the stacked ${as === 'code' ? 'CS' : 'SS'}`,
    address: address + BigInt(slot * size),
    at: linearIp(registers),
  };
}

/** A fix that rewrites fields of the descriptor. */
export function change(
  action: string,
  quad: bigint,
  fields: Parameters<typeof withFields>[1],
): Pick<Draft, 'fix' | 'fields' | 'corrected'> {
  const corrected = withFields(quad, fields);
  return { fix: `${action}: ${quadHex(corrected)}`, fields: Object.keys(fields) as Field[], corrected };
}

export function betterSelectorOf(
  context: RuleContext,
  { as, ring }: Use,
  { selector, reason }: Refusal,
): number | undefined {
  return reason === 'rpl' ? withRpl(selector, lookUp(context.cpu, selector)?.dpl ?? 0) : suitable(context, as, ring);
}
