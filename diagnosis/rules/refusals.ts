// Words for the model's refusals. The checks themselves are in x86/model/.

import type { Fault } from '../../capture/cpu-state.ts';
import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import { isRealModeLeftover } from '../../tables/hidden-caches.ts';
import { capitalised, kindPhrase } from '../../x86/describe.ts';
import { bitsOf, byteLimit, type Descriptor, isCode, isData, isGate } from '../../x86/descriptor.ts';
import { BUSY_BIT, type Field } from '../../x86/descriptor-layout.ts';
import { EMPTY } from '../../x86/descriptor-table.ts';
import { extent } from '../../x86/model/access.ts';
import { lookUp, type Reason, type Refusal, tableOf } from '../../x86/model/state.ts';
import { hex, quadHex } from '../../x86/numbers.ts';
import { cacheSegment } from '../../x86/registers.ts';
import {
  entryName,
  indexOf,
  isLocal,
  isNull,
  rplOf,
  type SelectorRegister,
  selectorHex,
  withRpl,
} from '../../x86/selector.ts';
import type { Patch } from '../patch.ts';
import { type Draft, entrySubject, type Subject } from '../rule.ts';
import type { RuleContext, Use } from '../rule-context.ts';
import { betterSelectorOf, change, selectorPatch, suitable } from './descriptor-fixes.ts';
import { operandPatch } from './table-operands.ts';

const FAR_BEYOND = 0x400;
const WRONG_TYPE: readonly Reason[] = ['not-code', 'not-readable', 'not-tss', 'not-ldt', 'not-stack', 'not-64-bit'];

/** The other reasons raise nothing, are the protection at work, or have a rule of their own. */
type Worded = Exclude<Reason, 'invisible-type' | 'privileged' | 'io-denied' | 'nested-task'>;

interface RefusedUse {
  readonly context: RuleContext;
  readonly use: Use;
  readonly selector: number;
  readonly entry: string;
  readonly quad: bigint;
  readonly descriptor: Descriptor;
}

interface Words {
  /** Follows "X is 0x28, and". */
  readonly problem: string;
  readonly fix: string;
  readonly fields?: readonly Field[];
  readonly corrected?: bigint;
  readonly subjects?: readonly Subject[];
  readonly patch?: Patch;
  /** Whether the fix offers to change the selector, or else the table. */
  readonly offersBoth?: boolean;
}

export function refusalDraft(context: RuleContext, use: Use, refusal: Refusal): Draft {
  const { selector, reason } = refusal;
  const quad = tableOf(context.cpu, selector)?.quads[indexOf(selector)] ?? 0n;
  const descriptor = lookUp(context.cpu, selector) ?? EMPTY;
  const {
    problem,
    subjects = [],
    offersBoth,
    ...rest
  } = words[reason as Worded]({ context, use, selector, entry: entryName(selector), quad, descriptor });
  const lead =
    use.register && use.origin === 'crash' ? `${use.who} failed:` : `${use.who} is ${selectorHex(use.selector)}, and`;
  const isOfSelector = rest.corrected === undefined;
  // An empty entry inside the limit was reserved for something, so the line that fills it is a suspect too.
  const isReserved = quad === 0n && WRONG_TYPE.includes(reason);
  const isSelectorAlone = !offersBoth && !isReserved && reason !== 'code-limit';
  const message = `${capitalised(lead)} ${problem}.`;
  return {
    severity: 'error',
    subjects: [entrySubject(selector), ...subjects],
    selector,
    message,
    variant: reason,
    patch: isOfSelector ? selectorPatch(context, use, refusal) : undefined,
    betterSelector:
      isOfSelector && isSelectorAlone && !rest.patch && !use.register
        ? betterSelectorOf(context, use, refusal)
        : undefined,
    ...rest,
  };
}

function otherSelector({ context, use }: RefusedUse): string {
  const wanted = {
    code: `ring ${use.ring} code`,
    stack: `ring ${use.ring} writable data`,
    data: 'data',
    tss: 'TSS',
    ldt: 'LDT',
  }[use.as];
  const better = suitable(context, use.as, use.ring);
  return better === undefined
    ? `add a descriptor for ${wanted}, and use its selector`
    : `use ${selectorHex(better)}, the table's ${wanted}`;
}

const wrongType =
  (needed: string) =>
  (refused: RefusedUse): Words => ({
    problem: `${refused.entry} is ${upperHalfOf(refused) ?? kindPhrase(refused.descriptor)}, not ${needed}`,
    fix: otherSelector(refused),
    fields: ['type', 's'],
  });

function upperHalfOf({ context, selector }: RefusedUse): string | undefined {
  const before = context.entries.find((entry) => entry.selector === (selector & ~3) - 8);
  return before?.descriptor.wide ? `the upper half of ${kindPhrase(before.descriptor)}` : undefined;
}

function beyondTable(refused: RefusedUse, size: number): Words {
  const { context, selector, entry, quad } = refused;
  const limit = tableOf(context.cpu, selector)?.limit;
  if (limit === undefined) {
    return {
      problem: 'bit 2 of it names the LDT, but none is loaded',
      fix: "a GDT selector is the entry's index times 8, plus the RPL",
    };
  }
  const [table, needed] = [isLocal(selector) ? "LDT's" : 'GDTR', (selector & ~7) + size - 1];
  const raise = `set the ${table} limit to the table's size minus 1, at least ${hex(needed)}`;
  const problem = `${entry} ends at byte ${hex(needed)}, beyond the ${table} limit ${hex(limit)}`;
  const subjects = ['limit'] as const;
  const beyond = refused.use.origin === 'crash' ? context.capture.fault?.clues?.beyondLimit : undefined;
  const exists = quad !== 0n || (beyond !== undefined && looksMeant(beyond));
  const hasOther = suitable(context, refused.use.as, refused.use.ring) !== undefined;
  // No table is short by so much.
  const isFar = needed > limit + FAR_BEYOND && limit >= 15 && context.live !== undefined;
  if (!exists && isFar)
    return { problem, fix: `${otherSelector(refused)}, and check where the value comes from`, subjects };
  if (!exists && hasOther && beyond !== undefined)
    return { problem: `${problem}. Memory holds no descriptor there`, fix: otherSelector(refused), subjects };
  if (!exists && hasOther)
    return { problem, fix: `${otherSelector(refused)}; or, if the entry exists, ${raise}`, subjects, offersBoth: true };
  return {
    problem,
    fix: raise,
    subjects,
    patch: isLocal(selector) ? undefined : operandPatch(context, 'lgdt', context.base ?? 0n, needed),
  };
}

const notPresent = ({ entry, quad }: RefusedUse): Words => ({
  problem: `${entry} is not present (P=0, bit 47)`,
  ...change('set P', quad, { p: 1 }),
});

function busy({ context, selector, entry, descriptor, quad }: RefusedUse): Words {
  const holder = context.capture.cpus.find((cpu) => cpu.registers.segments.tr.selector >> 3 === selector >> 3);
  const problem = `${entry} is a ${bitsOf(descriptor)}-bit TSS that is already busy (type ${hex(descriptor.type)}). Only an available one (type ${hex(descriptor.type & ~2)}) can be loaded`;
  const once = 'run LTR once per CPU, each with a TSS descriptor of its own';
  if (context.live && holder === context.live)
    return {
      problem: `${problem}, and TR already holds ${selectorHex(selector)}, so LTR ran twice`,
      fix: once,
      fields: ['type'],
    };
  if (context.live && holder)
    return {
      problem: `${problem}, and CPU ${holder.index} has loaded it, so the CPUs share one descriptor`,
      fix: once,
      fields: ['type'],
    };
  const corrected = quad & ~BUSY_BIT;
  const dump = context.live ? '' : '. For a dump of a running system, pass --clear-busy';
  return { problem, fix: `clear the busy bit (bit 41): ${quadHex(corrected)}${dump}`, fields: ['type'], corrected };
}

function pastLimit({ context, use, selector, entry }: RefusedUse): Words {
  // Only the instruction that crashed makes an access.
  const { registers } = context.capture.fault as Fault;
  const cache = registers.segments[use.register as SelectorRegister];
  const name = use.register?.toUpperCase();
  if (registers.mode !== 'real' && isRealModeLeftover(cache)) {
    return {
      problem: `${name} has not been loaded since real mode, and still has its 64 KiB limit, ${hex(cache.limit)}`,
      fix: `after the far jump into protected mode, load ${name} with a data selector before anything uses it`,
      subjects: ['entry real mode'],
    };
  }
  if (registers.mode === 'real') {
    return {
      problem: `${name} still has the cached limit ${hex(cache.limit)} of real mode`,
      fix: `for unreal mode, load ${name} too with the 4 GiB data descriptor before leaving protected mode`,
    };
  }
  const { first, last } = extent(cacheSegment(cache, 'protected'));
  const covers =
    first > last
      ? 'is expand-down and empty'
      : `has limit ${hex(cache.limit)} and covers only offsets ${hex(first)} to ${hex(last)}`;
  return {
    problem: `${name} holds ${selectorHex(selector)} (${entry}), which ${covers}`,
    fix: 'raise the limit, or correct the offset. The limit is the last valid offset in bytes, or in 4 KiB pages with G=1',
    fields: ['limit', 'g'],
  };
}

const rights =
  (what: string) =>
  ({ use, selector, entry, descriptor, quad }: RefusedUse): Words => ({
    problem: `${use.register?.toUpperCase()} holds ${selectorHex(selector)} (${entry}), which is ${what}`,
    ...(isCode(descriptor) && what !== 'execute-only'
      ? { fix: 'write through a data segment: code is never writable' }
      : change('set bit 41', quad, { type: descriptor.type | 2 })),
  });

const words: Record<Worded, (refused: RefusedUse) => Words> = {
  'null-selector': (refused) => ({
    problem:
      refused.use.as === 'stack'
        ? 'only 64-bit code below ring 3 may have a null SS'
        : 'that is the null selector: the CPU never reads entry 0',
    fix: otherSelector(refused),
  }),
  'beyond-table': (refused) => beyondTable(refused, 8),
  'upper-half-beyond-table': (refused) => beyondTable(refused, 16),
  'local-selector': (refused) => ({
    problem: 'bit 2 of it names the LDT, while this descriptor must be in the GDT',
    fix: otherSelector(refused),
  }),
  'not-code': wrongType('a code segment'),
  'not-readable': wrongType('data or readable code'),
  'not-tss': wrongType('a TSS'),
  'not-ldt': wrongType('an LDT'),
  'not-stack': (refused) => {
    const { descriptor, quad, use } = refused;
    const flip = isData(descriptor) && descriptor.dpl === use.ring;
    return {
      ...wrongType('the writable data that SS needs')(refused),
      ...(flip && change('set W (bit 41)', quad, { type: descriptor.type | 2 })),
    };
  },
  'not-64-bit': (refused) => ({
    ...wrongType('the 64-bit code that a long-mode gate must enter')(refused),
    fields: ['l'],
  }),
  'long-and-default': ({ entry, quad }) => ({
    problem: `${entry} has both L=1 and D=1`,
    ...change('clear D (bit 54)', quad, { db: 0 }),
  }),
  'not-present': notPresent,
  'stack-not-present': notPresent,
  dpl: (refused) => {
    const { context, use, entry, descriptor, quad } = refused;
    const problem = `${entry} has DPL ${descriptor.dpl} (bits 46:45), which does not suit ring ${use.ring}`;
    if (suitable(context, use.as, use.ring) !== undefined)
      return { problem, fix: otherSelector(refused), fields: ['dpl'] };
    return { problem, ...change(`set the DPL to ${use.ring}`, quad, { dpl: use.ring }) };
  },
  rpl: ({ selector, entry, descriptor }) => ({
    problem: `its RPL (the low two bits) is ${rplOf(selector)}, while ${entry} has DPL ${descriptor.dpl}`,
    fix: `use ${selectorHex(withRpl(selector, descriptor.dpl))}: a selector for ring ${descriptor.dpl} carries RPL ${descriptor.dpl}`,
  }),
  busy,
  'upper-half-type': ({ entry, descriptor }) => ({
    problem: `${entry} takes 16 bytes in long mode, but its last dword is ${hex(descriptor.reserved, 8)}, with bits 12:8 set, as if another descriptor stood there`,
    fix: 'give it two slots: base bits 63:32 in the low dword of the second, and zero above them',
    fields: ['reserved'],
  }),
  'non-canonical': ({ entry, descriptor }) => ({
    problem:
      isGate(descriptor) || isCode(descriptor)
        ? 'the address that it leads to is not canonical'
        : `the base of ${entry}, ${hex(descriptor.base)}, is not canonical`,
    fix: 'bits 63:47 of an address are all equal; check how its upper half is filled in',
    fields: ['base'],
  }),
  'null-segment': ({ use, selector }) => ({
    problem: `${use.register?.toUpperCase()} holds ${isNull(selector) ? 'the null selector' : 'no usable segment'}`,
    fix: `load ${use.register?.toUpperCase()} with a data selector first. IRET to an outer ring nulls the registers that hold inner-ring data`,
  }),
  limit: pastLimit,
  'code-limit': ({ entry, descriptor }) => ({
    problem: `the code that it leads to lies beyond the limit ${isGate(descriptor) ? '' : hex(byteLimit(descriptor))} of ${entry}`,
    fix: 'raise the limit: a flat segment has limit 0xfffff and G=1',
    fields: ['limit', 'g'],
  }),
  'read-only': rights('not writable'),
  'execute-only': rights('execute-only'),
  'tss-limit': ({ entry, quad }) => ({
    problem: `the limit of the TSS in ${entry} is too small for this`,
    ...change('set the limit to 0x67', quad, { limit: 0x67 }),
  }),
  'stack-room': () => ({
    problem: 'the stack pointer lies outside that segment',
    fix: "point it inside the stack segment's limit",
  }),
};
