import type { Fault } from '../../capture/cpu-state.ts';
import type { TaskRegister } from '../../x86/model/state.ts';
import { lookUp } from '../../x86/model/state.ts';
import { isInTaskSwitch, taskRefusals } from '../../x86/model/task-switch.ts';
import { CACHE, CR0 } from '../../x86/register-bits.ts';
import { isNull, rplOf, selectorHex, withRpl } from '../../x86/selector.ts';
import { tssField, tssLayouts } from '../../x86/tss.ts';
import { isProtectionFault } from '../../x86/vectors.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { suitable } from '../rules/descriptor-fixes.ts';
import { refusalDraft } from '../rules/refusals.ts';

function refusedSegment(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  if (fault?.registers.mode !== 'protected') return [];
  const { registers, chain } = fault;
  const { tr } = context.cpu;
  const task = `the new task's TSS (${selectorHex(registers.segments.tr.selector)})`;
  if (!tr) return isInTaskSwitch(registers) ? fromRegisters(fault, task) : [];
  // The error code of an exception that became a double fault is lost.
  const refusal = taskRefusals(context.cpu, tr).find(
    ({ errorCode, reason }) =>
      (reason === 'code-limit' ? hasJustSwitched(fault, tr) : isInTaskSwitch(registers)) &&
      chain.some(
        (raised) => isProtectionFault(raised.vector) && (raised.errorCode ?? errorCode) >> 2 === errorCode >> 2,
      ),
  );
  if (!refusal) return [];
  const { field, selector, reason } = refusal;
  const as = field === 'cs' ? 'code' : field === 'ss' ? 'stack' : field === 'ldt' ? 'ldt' : 'data';
  const ring = rplOf(Number(tssField(tr.bits, tr.bytes, 'cs')));
  const draft = refusalDraft(
    context,
    { who: `the ${field.toUpperCase()} in ${task}`, origin: 'tss', as, selector, ring },
    refusal,
  );
  const dpl = lookUp(context.cpu, selector)?.dpl ?? 0;
  const better = reason === 'rpl' ? withRpl(selector, dpl) : suitable(context, as, ring);
  const patch: Patch | undefined =
    draft.corrected !== undefined || better === undefined || reason === 'code-limit'
      ? undefined
      : {
          kind: 'linear',
          where: `${field.toUpperCase()} in the TSS`,
          address: registers.segments.tr.base + BigInt(tssLayouts[tr.bits][field]?.[0] ?? 0),
          size: 2,
          before: BigInt(selector),
          after: BigInt(better),
        };
  return [{ ...draft, subjects: ['table', 'fault'], patch, message: `${draft.message} ${COMMITTED}` }];
}

const COMMITTED = 'The CPU checks that only after it has switched, so the exception belongs to the new task.';

/** With every segment loaded, only the general registers show that the task has yet to run. */
function hasJustSwitched({ registers: { cr0, general, segments } }: Fault, { bits, bytes }: TaskRegister): boolean {
  const isSame = (field: string, now: bigint | number = 0n): boolean => tssField(bits, bytes, field) === BigInt(now);
  return (cr0 & CR0.TS) !== 0n && isSame('cs', segments.cs.selector) && isSame(bits === 16 ? 'sp' : 'esp', general.rsp);
}

/** A log has no TSS. The register that holds the selector of the error code has not been loaded. */
function fromRegisters({ registers: { segments }, chain }: Fault, task: string): Draft[] {
  const { errorCode } = chain.find(({ vector }) => isProtectionFault(vector)) ?? {};
  const register = (['ldtr', 'cs', 'ss', 'es', 'ds', 'fs', 'gs'] as const).find((name) => {
    const { selector, flags } = segments[name];
    return !(flags & CACHE.P) && selector >> 2 === (errorCode ?? -4) >> 2 && (!isNull(selector) || /^[cs]s/.test(name));
  });
  if (!register) return [];
  const [name, { selector }] = [register.replace('ldtr', 'ldt').toUpperCase(), segments[register]];
  const message = `The ${name} in ${task} is ${selectorHex(selector)}, and the CPU refused it. ${COMMITTED}`;
  return [
    {
      severity: 'error',
      subjects: ['table', 'fault'],
      selector,
      message,
      fix: `check that field of the TSS, and the entry that it names`,
    },
  ];
}

export const taskSegmentRule: Rule = {
  id: 'task-segment',
  layer: 'task address',
  madeBy: 'use',
  severity: 'error',
  summary: "A task switch fails on a selector in the new task's TSS.",
  explanation:
    "After a far JMP or CALL, a task gate or an IRET with NT, the CPU loads the new task's LDT, CS, SS and data segments. The RPL of the new CS is the task's ring.",
  check: refusedSegment,
};
