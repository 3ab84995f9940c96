import { a20OffRule } from './causes/a20-off.ts';
import { addressBeforePagingRule } from './causes/address-before-paging.ts';
import { codeChangedRule } from './causes/code-changed.ts';
import { codeUnmappedRule } from './causes/code-unmapped.ts';
import { codeWidthRule } from './causes/code-width.ts';
import { controlBitRule } from './causes/control-bit.ts';
import { emulatorWrongRule } from './causes/emulator-wrong.ts';
import { handlerAddressRule } from './causes/handler-address.ts';
import { instructionRefusedRule } from './causes/instruction-refused.ts';
import { lidtOperandRule } from './causes/lidt-operand.ts';
import { modeSwitchRule } from './causes/mode-switch.ts';
import { nestedTaskRule } from './causes/nested-task.ts';
import { noCodeRule } from './causes/no-code.ts';
import { notLoadedRule } from './causes/not-loaded.ts';
import { pageEntryRule } from './causes/page-entry.ts';
import { returnFrameRule } from './causes/return-frame.ts';
import { returnSizeRule } from './causes/return-size.ts';
import { segmentBaseLostRule } from './causes/segment-base-lost.ts';
import { stackLostRule } from './causes/stack-lost.ts';
import { swapgsUnbalancedRule } from './causes/swapgs-unbalanced.ts';
import { sysretAddressRule } from './causes/sysret-address.ts';
import { sysretSizeRule } from './causes/sysret-size.ts';
import { taskSegmentRule } from './causes/task-segment.ts';
import { tssAddressRule } from './causes/tss-address.ts';
import { virtualInterruptRule } from './causes/virtual-interrupt.ts';
import { wrongOriginRule } from './causes/wrong-origin.ts';
import type { Rule, RuleText } from './rule.ts';
import { comparisonRules } from './rules/comparison-rules.ts';
import { crashRules, loggedCrashRule } from './rules/crash-rules.ts';
import { descriptorRules } from './rules/descriptor-rules.ts';
import { fastCallRules } from './rules/fast-call-rules.ts';
import { gdtrRules } from './rules/gdtr-rules.ts';
import { idtRules, scrambledGateRule } from './rules/idt-rules.ts';
import { ldtRule } from './rules/ldt-rule.ts';
import { registerRules } from './rules/register-rules.ts';
import { resultRules } from './rules/result-rules.ts';
import { notRunRule, runRules } from './rules/run-rules.ts';
import { segmentRules } from './rules/segment-rules.ts';
import { selectorRules } from './rules/selector-rules.ts';
import { staleRule } from './rules/stale-rule.ts';
import { systemRules } from './rules/system-rules.ts';
import { tableLayoutRules } from './rules/table-layout-rules.ts';
import { tableRules } from './rules/table-rules.ts';
import { taskRegisterRules } from './rules/task-register-rules.ts';
import { tssRules } from './rules/tss-rules.ts';

/** The rules that look at one CPU's state. Their order here means nothing: ranking.ts decides. */
export const stateRules: readonly Rule[] = [
  a20OffRule,
  addressBeforePagingRule,
  codeChangedRule,
  codeUnmappedRule,
  codeWidthRule,
  controlBitRule,
  handlerAddressRule,
  instructionRefusedRule,
  lidtOperandRule,
  modeSwitchRule,
  nestedTaskRule,
  noCodeRule,
  notLoadedRule,
  pageEntryRule,
  returnFrameRule,
  returnSizeRule,
  segmentBaseLostRule,
  stackLostRule,
  swapgsUnbalancedRule,
  sysretAddressRule,
  sysretSizeRule,
  taskSegmentRule,
  virtualInterruptRule,
  tssAddressRule,
  wrongOriginRule,
  ...gdtrRules,
  ...tableLayoutRules,
  scrambledGateRule,
  ldtRule,
  staleRule,
  ...tableRules,
  ...segmentRules,
  ...descriptorRules,
  ...systemRules,
  ...selectorRules,
  ...fastCallRules,
  ...registerRules,
  ...tssRules,
  ...taskRegisterRules,
  ...idtRules,
];

export const rules: readonly RuleText[] = [
  ...stateRules,
  emulatorWrongRule,
  ...crashRules,
  ...runRules,
  ...comparisonRules,
  ...resultRules,
  notRunRule,
  loggedCrashRule,
];
