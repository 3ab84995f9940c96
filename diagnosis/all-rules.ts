import { handlerAddressRule, idtOperandRule, tssAddressRule } from './causes/addresses.ts';
import { frameRules, narrowExitRule } from './causes/frames.ts';
import { instructionRules } from './causes/instructions.ts';
import { loadingRule } from './causes/loading.ts';
import { codeRules, modeRules } from './causes/mode-switches.ts';
import { lostCodeRule, pageEntryRule, unpagedRule } from './causes/page-tables.ts';
import { baseRules } from './causes/segment-bases.ts';
import type { Rule, RuleText } from './rule.ts';
import { crashRules } from './rules/crash-rules.ts';
import { emulatorRule } from './rules/emulator-rules.ts';
import { gdtrRules } from './rules/gdtr-rules.ts';
import { idtRules, scrambledGateRule } from './rules/idt-rules.ts';
import { ldtRule } from './rules/ldt-rule.ts';
import { loggedCrashRule } from './rules/logged-crash.ts';
import { noCodeRules, stackLostRule } from './rules/no-code-rules.ts';
import { registerRules, staleRule } from './rules/register-rules.ts';
import { resultRules } from './rules/result-rules.ts';
import { notRunRule, runRules } from './rules/run-rules.ts';
import { segmentRules } from './rules/segment-rules.ts';
import { selectorRules } from './rules/selector-rules.ts';
import { systemRules } from './rules/system-rules.ts';
import { tableRules } from './rules/table-rules.ts';
import { tssRules } from './rules/tss-rules.ts';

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
  ...noCodeRules,
];

export const rules: readonly RuleText[] = [
  ...stateRules,
  emulatorRule,
  ...crashRules,
  ...runRules,
  ...resultRules,
  notRunRule,
  loggedCrashRule,
];
