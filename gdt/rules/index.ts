import { handlerAddressRule, idtOperandRule, tssAddressRule } from './causes/addresses.ts';
import { frameRules, narrowExitRule } from './causes/frames.ts';
import { instructionRules } from './causes/instructions.ts';
import { loadingRule } from './causes/loading.ts';
import { codeRules, modeRules } from './causes/mode-switches.ts';
import { lostCodeRule, pageEntryRule, unpagedRule } from './causes/page-tables.ts';
import { baseRules } from './causes/segment-bases.ts';
import { crashRules } from './crash-rules.ts';
import { gdtrRules } from './gdtr-rules.ts';
import { idtRules, scrambledGateRule } from './idt-rules.ts';
import { ldtRule } from './ldt-rule.ts';
import { loggedCrashRule } from './logged-crash.ts';
import { registerRules, staleRule } from './register-rules.ts';
import type { Rule, RuleText } from './rule.ts';
import { notRunRule, runRules } from './run-rules.ts';
import { segmentRules } from './segment-rules.ts';
import { selectorRules } from './selector-rules.ts';
import { stackLostRule, strayRules } from './stray-rules.ts';
import { systemRules } from './system-rules.ts';
import { tableRules } from './table-rules.ts';
import { tssRules } from './tss-rules.ts';

/** The rules that look at one CPU's state, from the most specific cause to the most general. */
export const stateRules: readonly Rule[] = [
  unpagedRule,
  ...modeRules,
  loadingRule,
  stackLostRule,
  ...codeRules,
  narrowExitRule,
  handlerAddressRule,
  lostCodeRule,
  ...baseRules,
  pageEntryRule,
  ...gdtrRules,
  idtOperandRule,
  scrambledGateRule,
  ...frameRules,
  ...instructionRules,
  ldtRule,
  staleRule,
  ...tableRules,
  ...segmentRules,
  ...systemRules,
  ...selectorRules,
  ...registerRules,
  tssAddressRule,
  ...tssRules,
  ...idtRules,
  ...strayRules,
];

export const rules: readonly RuleText[] = [...stateRules, ...crashRules, ...runRules, notRunRule, loggedCrashRule];
