// Words for the model's refusals. The checks themselves are in cpu/.

import { isRealModeLeftover } from '../caches.ts';
import { extent } from '../cpu/access.ts';
import { lookUp, type Reason, type Refusal, tableOf } from '../cpu/state.ts';
import { capitalised, kindPhrase } from '../describe.ts';
import { bitsOf, byteLimit, type Descriptor, isCode, isData, isGate, isWritable } from '../descriptor.ts';
import { EMPTY } from '../entries.ts';
import { BUSY_BIT, type Field, withFields } from '../layout.ts';
import { cacheSegment, type Fault, linearIp } from '../moment.ts';
import { hex, quadHex } from '../numbers.ts';
import type { Patch } from '../patch.ts';
import {
  entryName,
  indexOf,
  isLocal,
  isNull,
  rplOf,
  type SelectorRegister,
  selectorHex,
  withRpl,
} from '../selector.ts';
import { gatesPatch } from './idt.ts';
import { operandPatch } from './operand-rules.ts';
import { type Draft, entrySubject, type Subject } from './rule.ts';
import type { Use, View } from './scene.ts';

const FAR_BEYOND = 0x400;

/** The other reasons raise nothing, are the protection at work, or have a rule of their own. */
type Worded = Exclude<Reason, 'invisible-type' | 'privileged' | 'io-denied' | 'nested-task'>;

interface Context {
  readonly view: View;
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
}

export function refusalDraft(view: View, use: Use, refusal: Refusal): Draft {
  const { selector, reason } = refusal;
  const quad = tableOf(view.cpu, selector)?.quads[indexOf(selector)] ?? 0n;
  const descriptor = lookUp(view.cpu, selector) ?? EMPTY;
  const {
    problem,
    subjects = [],
    ...rest
  } = words[reason as Worded]({ view, use, selector, entry: entryName(selector), quad, descriptor });
  const lead =
    use.register && use.origin === 'crash' ? `${use.who} failed:` : `${use.who} is ${selectorHex(use.selector)}, and`;
  const message = `${capitalised(lead)} ${problem}.`;
  return {
    severity: 'error',
    subjects: [entrySubject(selector), ...subjects],
    selector,
    message,
    variant: reason,
    patch: rest.corrected === undefined ? selectorPatch(view, use, refusal) : undefined,
    ...rest,
  };
}

/** An entry that would serve, to offer in a fix. */
export function suitable({ entries, mode }: View, as: Use['as'], ring: number): number | undefined {
  const fits = (d: Descriptor): boolean => {
    if (as === 'tss' || as === 'ldt') return d.kind === as;
    return d.dpl === ring && (as === 'code' ? isCode(d) && (mode === 'long' ? d.l : d.db) === 1 : isWritable(d));
  };
  const found = entries.find(({ descriptor }) => descriptor.p && fits(descriptor));
  return found && withRpl(found.selector, as === 'tss' || as === 'ldt' ? 0 : ring);
}

/** Where the selector stands in memory, in a frame, a gate or the TSS, the one that the fix offers goes there. */
function selectorPatch(
  view: View,
  { origin, as, ring, vector }: Use,
  { selector, reason }: Refusal,
): Patch | undefined {
  const dpl = lookUp(view.cpu, selector)?.dpl ?? 0;
  const better = reason === 'rpl' ? withRpl(selector, dpl) : suitable(view, as, ring);
  const { instruction, registers } = view.capture.fault ?? {};
  if (better === undefined || !view.live) return undefined;
  const word = { kind: 'linear', size: 2, before: BigInt(selector), after: BigInt(better) } as const;
  if (vector !== undefined) return gatesPatch(view, selector, better);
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

function otherSelector({ view, use }: Context): string {
  const wanted = {
    code: `ring ${use.ring} code`,
    stack: `ring ${use.ring} writable data`,
    data: 'data',
    tss: 'TSS',
    ldt: 'LDT',
  }[use.as];
  const better = suitable(view, use.as, use.ring);
  return better === undefined
    ? `add a descriptor for ${wanted}, and use its selector`
    : `use ${selectorHex(better)}, the table's ${wanted}`;
}

const wrongType =
  (needed: string) =>
  (context: Context): Words => ({
    problem: `${context.entry} is ${upperHalfOf(context) ?? kindPhrase(context.descriptor)}, not ${needed}`,
    fix: otherSelector(context),
    fields: ['type', 's'],
  });

function upperHalfOf({ view, selector }: Context): string | undefined {
  const before = view.entries.find((entry) => entry.selector === (selector & ~3) - 8);
  return before?.descriptor.wide ? `the upper half of ${kindPhrase(before.descriptor)}` : undefined;
}

function beyondTable(context: Context, size: number): Words {
  const { view, selector, entry, quad } = context;
  const limit = tableOf(view.cpu, selector)?.limit;
  if (limit === undefined) {
    return {
      problem: 'bit 2 of it names the LDT, but none is loaded',
      fix: "a GDT selector is the entry's index times 8, plus the RPL",
    };
  }
  const [table, needed] = [isLocal(selector) ? "LDT's" : 'GDTR', (selector & ~7) + size - 1];
  const raise = `set the ${table} limit to the table's size minus 1, at least ${hex(needed)}`;
  const problem = `${entry} ends at byte ${hex(needed)}, beyond the ${table} limit ${hex(limit)}`;
  // No table is short by so much.
  if (!quad && needed > limit + FAR_BEYOND && limit >= 15 && view.live)
    return { problem, fix: `${otherSelector(context)}, and check where the value comes from`, subjects: ['limit'] };
  return {
    problem,
    fix:
      quad || suitable(view, context.use.as, context.use.ring) === undefined
        ? raise
        : `${otherSelector(context)}; or, if the entry exists, ${raise}`,
    subjects: ['limit'],
    ...(!isLocal(selector) &&
      (quad || suitable(view, context.use.as, context.use.ring) === undefined) && {
        patch: operandPatch(view, 'lgdt', view.base ?? 0n, needed),
      }),
  };
}

const notPresent = ({ entry, quad }: Context): Words => ({
  problem: `${entry} is not present (P=0, bit 47)`,
  ...change('set P', quad, { p: 1 }),
});

/** A fix that rewrites fields of the descriptor. */
export function change(
  action: string,
  quad: bigint,
  fields: Parameters<typeof withFields>[1],
): Pick<Words, 'fix' | 'fields' | 'corrected'> {
  const corrected = withFields(quad, fields);
  return { fix: `${action}: ${quadHex(corrected)}`, fields: Object.keys(fields) as Field[], corrected };
}

function busy({ view, selector, entry, descriptor, quad }: Context): Words {
  const holder = view.capture.cpus.find((cpu) => cpu.registers.segments.tr.selector >> 3 === selector >> 3);
  const problem = `${entry} is a ${bitsOf(descriptor)}-bit TSS that is already busy (type ${hex(descriptor.type)}). Only an available one (type ${hex(descriptor.type & ~2)}) can be loaded`;
  const once = 'run LTR once per CPU, each with a TSS descriptor of its own';
  if (view.live && holder === view.live)
    return {
      problem: `${problem}, and TR already holds ${selectorHex(selector)}, so LTR ran twice`,
      fix: once,
      fields: ['type'],
    };
  if (view.live && holder)
    return {
      problem: `${problem}, and CPU ${holder.index} has loaded it, so the CPUs share one descriptor`,
      fix: once,
      fields: ['type'],
    };
  const corrected = quad & ~BUSY_BIT;
  const dump = view.live ? '' : '. For a dump of a running system, pass --clear-busy';
  return { problem, fix: `clear the busy bit (bit 41): ${quadHex(corrected)}${dump}`, fields: ['type'], corrected };
}

function pastLimit({ view, use, selector, entry }: Context): Words {
  // Only the instruction that crashed makes an access.
  const { registers } = view.capture.fault as Fault;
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
  ({ use, selector, entry, descriptor, quad }: Context): Words => ({
    problem: `${use.register?.toUpperCase()} holds ${selectorHex(selector)} (${entry}), which is ${what}`,
    ...(isCode(descriptor) && what !== 'execute-only'
      ? { fix: 'write through a data segment: code is never writable' }
      : change('set bit 41', quad, { type: descriptor.type | 2 })),
  });

const words: Record<Worded, (context: Context) => Words> = {
  'null-selector': (context) => ({
    problem:
      context.use.as === 'stack'
        ? 'only 64-bit code below ring 3 may have a null SS'
        : 'that is the null selector: the CPU never reads entry 0',
    fix: otherSelector(context),
  }),
  'beyond-table': (context) => beyondTable(context, 8),
  'upper-half-beyond-table': (context) => beyondTable(context, 16),
  'local-selector': (context) => ({
    problem: 'bit 2 of it names the LDT, while this descriptor must be in the GDT',
    fix: otherSelector(context),
  }),
  'not-code': wrongType('a code segment'),
  'not-readable': wrongType('data or readable code'),
  'not-tss': wrongType('a TSS'),
  'not-ldt': wrongType('an LDT'),
  'not-stack': (context) => {
    const { descriptor, quad, use } = context;
    const flip = isData(descriptor) && descriptor.dpl === use.ring;
    return {
      ...wrongType('the writable data that SS needs')(context),
      ...(flip && change('set W (bit 41)', quad, { type: descriptor.type | 2 })),
    };
  },
  'not-64-bit': (context) => ({
    ...wrongType('the 64-bit code that a long-mode gate must enter')(context),
    fields: ['l'],
  }),
  'long-and-default': ({ entry, quad }) => ({
    problem: `${entry} has both L=1 and D=1`,
    ...change('clear D (bit 54)', quad, { db: 0 }),
  }),
  'not-present': notPresent,
  'stack-not-present': notPresent,
  dpl: (context) => {
    const { view, use, entry, descriptor, quad } = context;
    const problem = `${entry} has DPL ${descriptor.dpl} (bits 46:45), which does not suit ring ${use.ring}`;
    if (suitable(view, use.as, use.ring) !== undefined)
      return { problem, fix: otherSelector(context), fields: ['dpl'] };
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
