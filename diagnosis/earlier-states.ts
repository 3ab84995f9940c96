// Judges the moments of a run that its last state no longer shows.

import type { Capture } from '../capture/capture.ts';
import type { CpuCapture, Fault } from '../capture/cpu-state.ts';
import { controlWriteOf } from '../capture/cpu-state.ts';
import { eventsOf, type HistoryEvent, type SelectorLoad } from '../capture/history/events.ts';
import { diffCache, holdsDescriptor } from '../tables/hidden-caches.ts';
import { BUSY_BIT } from '../x86/descriptor-layout.ts';
import { controlProblem } from '../x86/model/control.ts';
import { lookUp } from '../x86/model/state.ts';
import { hex } from '../x86/numbers.ts';
import { FLAGS } from '../x86/register-bits.ts';
import { linearIp, movedTo } from '../x86/registers.ts';
import { indexOf, selectorHex, selectorRegisters } from '../x86/selector.ts';
import { GP, isProtectionFault, vectors } from '../x86/vectors.ts';
import { audit, withCrash } from './audit.ts';
import { contextsOf } from './build-context.ts';
import { strayFastReturn } from './cause-parts/fast-returns.ts';
import { refusedAccess } from './crash-suspects.ts';
import { isTrespass } from './refused-program.ts';
import type { Raised } from './rule.ts';
import type { RuleContext } from './rule-context.ts';
import { descriptorRules } from './rules/descriptor-rules.ts';
import { registerRules } from './rules/register-rules.ts';
import { segmentRules } from './rules/segment-rules.ts';
import { selectorRules } from './rules/selector-rules.ts';
import { systemRules } from './rules/system-rules.ts';

/** `now` are the findings about the last state. */
export function pastFindings(capture: Capture, now: readonly Raised[], ignore: readonly string[]): Raised[] {
  const history = capture.history ?? [];
  const told = now.filter(({ severity }) => severity === 'error');
  const isNews = ({ selector, cpu }: Raised): boolean =>
    !told.some(
      (other) =>
        other.cpu === cpu && (other.subjects[0] === 'table' || (other.selector ?? -8) >> 2 === (selector ?? -8) >> 2),
    );
  const tables = history.flatMap((event) => tablesInUse(event)).filter(isNews);
  const unenforced = [...forbiddenAccesses(capture), ...eventsOf(history, 'ltr', 'lldt').flatMap(refusedLoad)].filter(
    isNews,
  );
  const unique = [...unenforced, ...tables].filter(
    (draft, index, all) => all.findIndex(({ selector }) => selector === draft.selector) === index,
  );
  return [...survived(capture), ...unique].filter(({ rule }) => !ignore.includes(rule));
}

/** Whether a descriptor, a selector, a gate or a TSS caused it. Virtual-8086 mode works by raising #GP. */
export function isTableFault(fault: Fault, state?: CpuCapture): boolean {
  const { chain, interrupt, registers } = fault;
  const [first] = chain;
  if (strayFastReturn(fault)) return true;
  if (!first || registers.flags & FLAGS.VM || isTrespass(fault, state)) return false;
  if (chain.length > 1 || interrupt !== undefined) return true;
  if (!isProtectionFault(first.vector)) return false;
  if ((first.errorCode ?? 0) >> 1 !== 0 || first.vector === vectors.invalidTss) return true;
  return state ? isRefused(fault, state) : refusedAccess(fault) !== undefined;
}

/** Whether the model refuses the instruction, with the exception that the CPU raised. */
export function isRefused(fault: Fault, state: CpuCapture): boolean {
  const write = fault.chain[0]?.vector === GP && fault.registers.cpl === 0 && controlWriteOf(fault);
  if (write) return controlProblem(fault.registers, write) !== undefined;
  return strayFastReturn(fault) !== undefined || contextAt(state, fault).uses.some(({ origin }) => origin === 'crash');
}

function contextAt(state: CpuCapture, fault?: Fault): RuleContext {
  return contextsOf({ cpus: [state], fault: fault && { ...fault, cpu: state.index } })[0] as RuleContext;
}

function causeOf(fault: Fault, state: CpuCapture, when: HistoryEvent, set?: Parameters<typeof audit>[2]): Raised[] {
  const context = contextAt(state, fault);
  const [cause] = withCrash(context, audit(context, [], set), []);
  return cause && !cause.isUnexplained ? [{ ...cause, when }] : [];
}

function survived({ history, fault: last }: Capture): Raised[] {
  return eventsOf(history, 'exception').flatMap((event) => {
    const { fault, state, fate, allowed, cpu, symbol, address = 0n } = event;
    // What follows a fatal exception on its CPU is the handler's trouble.
    const isTold = last?.cpu === cpu && (fate === 'stopped' || linearIp(last.registers) === address);
    if (fate === 'mended' || allowed || isTold || !state || !isTableFault(fault, state)) return [];
    const outcome = {
      stopped: 'The kernel did not come back from the exception.',
      'carried-on': "The kernel's handler carried on.",
      unknown: 'Whether the kernel came back from the exception is not known.',
    }[fate];
    return causeOf(fault, state, event).map((cause) => ({
      ...cause,
      severity: fate === 'stopped' ? 'error' : 'warning',
      message: `${cause.message} ${outcome}`,
      fix: `${cause.fix ? `${cause.fix}. If` : 'if'} the exception is meant, pass --allow-fault ${symbol?.replace(/\+0x\w+$/, '') ?? hex(address)}`,
      variant: `${cause.variant} ${address}`,
    }));
  });
}

/** Where an engine did raise the exception, its fate decides. */
function forbiddenAccesses({ history }: Capture): Raised[] {
  const raised = eventsOf(history, 'exception').filter(({ engine }) => engine);
  return eventsOf(history, 'forbidden-access')
    .filter(({ allowed, address }) => !allowed && raised.every((event) => event.address !== address))
    .flatMap((event) => (event.state ? causeOf(event.fault, event.state, event) : []));
}

/** QEMU loads some descriptors that hardware refuses. */
function refusedLoad(event: SelectorLoad): Raised[] {
  const { kind, selector, state, address, cpu } = event;
  if (!state?.table || address === undefined || selector >> 3 >= state.table.length) return [];
  const table = state.table.map((quad, index) =>
    kind === 'ltr' && index === indexOf(selector) ? quad & ~BUSY_BIT : quad,
  );
  const registers = movedTo(state.registers, address);
  const instruction = { text: `${kind} ${selectorHex(selector)}`, operation: { op: kind, selector } };
  const fault: Fault = { end: 'unenforced', cpu, chain: [], registers, instruction };
  const before = { ...state, table, registers };
  return isRefused(fault, before) ? causeOf(fault, before, event, [...systemRules, ...selectorRules]) : [];
}

/** A table may be half built, so only the entries that the CPU had loaded from it count. */
function tablesInUse(event: HistoryEvent): Raised[] {
  const state = event.kind === 'lgdt' ? event.retired : 'fault' in event ? undefined : event.state;
  if (!state?.table || state.registers.mode === 'real') return [];
  const context = contextAt(state);
  const { registers } = state;
  const loaded = selectorRegisters.flatMap((register) => {
    const cache = registers.segments[register];
    const descriptor = holdsDescriptor(registers, register) ? lookUp(context.cpu, cache.selector) : undefined;
    return descriptor && diffCache(register, cache, descriptor, context.mode).length === 0 ? cache.selector >> 2 : [];
  });
  return audit(context, [], [...segmentRules, ...descriptorRules, ...systemRules, ...registerRules])
    .filter(
      ({ severity, selector, variant }) =>
        severity === 'error' && variant !== 'ESP' && loaded.includes((selector ?? 0) >> 2),
    )
    .map((draft) => ({
      ...draft,
      // Code has run through CS. Any other register may have been loaded anew before an access, which has its own event.
      severity: (draft.selector ?? 0) >> 2 === registers.segments.cs.selector >> 2 ? 'error' : 'note',
      message: `${draft.message} That was earlier in the run, in the table at ${hex(registers.gdtr.base)}.`,
      when: event,
    }));
}
