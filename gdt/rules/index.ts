import { crashRules } from './crash-rules.ts';
import { gdtrRules } from './gdtr-rules.ts';
import { idtRules } from './idt-rules.ts';
import { ldtRule } from './ldt-rule.ts';
import { registerRules, staleRule } from './register-rules.ts';
import type { Rule } from './rule.ts';
import { notRunRule, runRules } from './run-rules.ts';
import { segmentRules } from './segment-rules.ts';
import { selectorRules } from './selector-rules.ts';
import { strayRules } from './stray-rules.ts';
import { systemRules } from './system-rules.ts';
import { tableRules } from './table-rules.ts';
import { tssRules } from './tss-rules.ts';

/** The rules that look at one CPU's state, from the most specific cause to the most general. */
export const stateRules: readonly Rule[] = [
  ...gdtrRules,
  ldtRule,
  staleRule,
  ...tableRules,
  ...segmentRules,
  ...systemRules,
  ...selectorRules,
  ...registerRules,
  ...tssRules,
  ...idtRules,
  ...strayRules,
];

export const rules: readonly Rule[] = [...stateRules, ...crashRules, ...runRules, notRunRule];
