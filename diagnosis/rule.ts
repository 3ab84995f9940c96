import type { OriginLine, Place } from '../capture/clues.ts';
import type { Fault } from '../capture/cpu-state.ts';
import type { HistoryEvent } from '../capture/history/events.ts';
import type { Field } from '../x86/descriptor-layout.ts';
import { indexOf, isLocal } from '../x86/selector.ts';
import type { Patch } from './patch.ts';
import type { RuleContext } from './rule-context.ts';

export type Severity = 'error' | 'warning' | 'note';

/** What a finding rests on: a run with its fix, a trace of its value, the manual's checks, or a likeness to a known mistake. */
export type Basis = 'proved' | 'traced' | 'model' | 'pattern';

/** What a rule looks at. Each relies on those before it, so a mistake in an earlier one explains what a later one finds. */
export const LAYERS = [
  'mode',
  'memory',
  'code',
  'segment base',
  'translation',
  'table address',
  'table mapping',
  'table',
  'instruction',
  'cache',
  'layout',
  'descriptor',
  'segment',
  'implied selector',
  'selector',
  'register',
  'task address',
  'task mapping',
  'task',
  'interrupt',
  'gate',
  'run',
  'outcome',
] as const;
export type Layer = (typeof LAYERS)[number];

export interface Finding {
  readonly rule: string;
  readonly severity: Severity;
  readonly basis?: Basis;
  readonly selector: number | null;
  readonly message: string;
  /** Empty where there is none to offer. */
  readonly fix: string;
  /** The crash that this caused: "ltr 0x28 raised #GP(0x28)". */
  readonly event?: string;
  /** The descriptor's fields at fault. */
  readonly fields?: readonly Field[];
  /** The quadword that was probably meant. */
  readonly corrected?: bigint;
  /** Other entries with the same fault. */
  readonly also?: readonly number[];
  /** The CPUs that show it, where there are several. */
  readonly cpus?: readonly number[];
  /** The instruction that made the mistake, where the run shows it. */
  readonly at?: Place;
  /** The source lines that the bad value came from, in the order in which they ran. */
  readonly origin?: readonly OriginLine[];
  /** The events that led to it, as indices into the history. */
  readonly events?: readonly number[];
  /** The fix, where it is a change of data in a running kernel. */
  readonly patch?: Patch;
  /** @internal Where the fix is another selector, and leaves the table as it is. */
  readonly betterSelector?: number;
  /** With `prove`: whether that change got the kernel past this fault, and in words what happened. */
  readonly proof?: 'confirmed' | 'refuted';
  readonly trial?: string;
}

/**
 * What a finding is about. Of two findings on one subject the one stays that ranking.ts puts
 * first. An error about `table` means that the bytes are not a table, and silences all that was read from them.
 * One about `fault` is the cause of the crash, and one about `delivery` is why the CPU could not enter its handler.
 */
export type Subject =
  | 'table'
  | 'run'
  | 'fault'
  | 'delivery'
  | 'idt'
  | 'ldt'
  | 'limit'
  | 'tss'
  | 'ist'
  | 'io'
  | 'read-only'
  | 'star'
  | `entry ${string}`;

export interface Draft extends Omit<Finding, 'rule' | 'event' | 'also' | 'cpus' | 'events' | 'proof' | 'trial'> {
  /** The first is the finding's own; it accounts for the others too. */
  readonly subjects: readonly Subject[];
  /** Findings of one rule and severity fold into one, unless this tells them apart. */
  readonly variant?: string;
  /** For a table that may have been overwritten: the message without its guess at why. The history can settle that. */
  readonly symptom?: string;
  /** Whether it only tells of a crash, and names nothing that is at fault. */
  readonly isUnexplained?: boolean;
}

export interface RuleText {
  readonly id: string;
  /** The worst that it reports. */
  readonly severity: Severity;
  readonly summary: string;
  readonly explanation: string;
}

export interface Rule extends RuleText {
  readonly layer: Layer;
  /** 'model' unless this, or a draft, says otherwise. */
  readonly basis?: 'pattern';
  /** The exceptions that this mistake raises. The rule is not asked about a crash with another. */
  readonly predicts?: readonly number[];
  /** Where the mistake is made, if not in a descriptor: at LGDT or in what should follow it, in a gate, or in the selector or TSS in use. */
  readonly madeBy?: 'lgdt' | 'gate' | 'use';
  /** Whether it tells of a step of the set-up that is missing. A kernel that has crashed or panicked may not have come that far. */
  readonly isOfMissingStep?: true;
  readonly check: (context: RuleContext) => readonly Draft[];
}

/** A rule's draft, as the judge passes it on. */
export interface Raised extends Draft, Pick<Rule, 'layer' | 'madeBy' | 'isOfMissingStep'> {
  readonly rule: string;
  readonly basis: Basis;
  readonly cpu: number;
  readonly event?: string;
  /** The exception that it caused. */
  readonly fault?: Fault;
  /** The event at which it showed, if not at the end. */
  readonly when?: HistoryEvent;
  readonly events?: readonly number[];
}

export const entrySubject = (selector: number): Subject => `entry ${isLocal(selector) ? 'L' : ''}${indexOf(selector)}`;
