// A crash that is known only from a few lines of a log.

import type { Fault } from '../../capture/cpu-state.ts';
import type { LoggedCrash, LoggedState } from '../../capture/logs/logged-crash.ts';
import { errorCodeMeaning, exceptionName } from '../../x86/describe.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import { hex } from '../../x86/numbers.ts';
import { CR0, CR4, FLAGS } from '../../x86/register-bits.ts';
import { isLocal, isNull, selectorHex } from '../../x86/selector.ts';
import { type Exception, isProtectionFault, PF, SELECTOR_ERROR, vectors } from '../../x86/vectors.ts';
import { audit, withCrash } from '../audit.ts';
import { contextsOf } from '../build-context.ts';
import { pageFaultWords } from '../cause-parts/page-fault-place.ts';
import { modeSwitchRule } from '../causes/mode-switch.ts';
import { noCodeRule } from '../causes/no-code.ts';
import { stackLostRule } from '../causes/stack-lost.ts';
import { captureOfLog } from '../logged-fault.ts';
import type { Finding, Raised } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { loggedCrashRule } from './crash-rules.ts';
import { selectorRules } from './selector-rules.ts';
import { taskRegisterRules } from './task-register-rules.ts';

/** By Bochs's words for the check that failed. */
const meanings: readonly (readonly [RegExp, meaning: string, fix: string])[] = [
  [/GDT: index .* > limit/, "lies beyond the GDTR's limit", 'check the selector, and the limit in the LGDT operand'],
  [/not present/, 'names an entry that is not present', 'set P (bit 47) in that entry'],
  [
    /not a valid code|not code segment|gate type \d+ unsupported/,
    'names an entry that is no code segment',
    "check that entry's access byte, and the base in the LGDT operand",
  ],
  [/Both CS\.L and CS\.D_B/, 'names code with both L=1 and D=1', 'clear D (bit 54) in that entry'],
  [
    /not writable|not data or readable|invalid segment|valid bit cleared/,
    'names an entry that this register cannot hold',
    "check that entry's access byte, and the base in the LGDT operand",
  ],
  [
    /[rdc]pl\b/i,
    "does not suit the entry's DPL and the current ring",
    "check the selector's RPL (bits 1:0) and the entry's DPL (bits 46:45)",
  ],
  [/null/i, 'is null', 'load a selector of the table'],
  [/available TSS/, 'names an entry that is no available TSS', 'give the entry the type 0x9, and run LTR once'],
  [
    /beyond limit|limit violation|> ?.{0,20}limit/i,
    "is used past its segment's limit",
    "check that entry's limit and G (bit 55)",
  ],
];
const CHECK = '`gdtlab check` on the kernel names the cause';

/** The rules whose findings rest on no more than a log is sure to have. */
const FOR_LOGS = [modeSwitchRule, noCodeRule, stackLostRule, ...selectorRules, ...taskRegisterRules];

export function loggedCrash(crash: LoggedCrash): Finding {
  const { emulator, reasons, instruction, state, goesOn } = crash;
  const [first = ''] = reasons;
  // Bochs names an exception only where it finds no gate for it.
  const digits = /^interrupt.*vector ?= ?0x([\da-f]{2})/.exec(first)?.[1];
  const vector = digits === undefined ? undefined : Number.parseInt(digits, 16);
  const told = toldBy(crash, vector);
  const cause = causeOf(
    first.startsWith('interrupt') ? { ...crash, reasons: [] } : crash,
    vector === PF ? { vector } : crash.exception,
  );
  // The emulator's own check says more than a selector that the instruction merely names.
  const found = cause?.rule === 'selector-fault' && (told.fix || crash.exception) ? undefined : cause;
  const sentences = [
    found && told.fix ? undefined : told.text,
    found?.message ?? told.doubt,
    ...remarksOn(state),
    first && `${emulator} logged: "${first}".`,
  ];
  const { fix, selector = null } = found ?? told;
  return {
    rule: loggedCrashRule.id,
    severity: 'error',
    selector,
    event: instruction && `${goesOn ? 'a fault' : 'a triple fault'} at \`${instruction}\``,
    message: sentences.filter(Boolean).join(' '),
    fix: fix ? `${fix}. ${CHECK}` : CHECK,
  };
}

function causeOf(crash: LoggedCrash, exception?: Exception): Raised | undefined {
  const capture = captureOfLog(crash, exception);
  const [context] = contextsOf(capture) as [RuleContext];
  const [cause] = withCrash(context, audit(context, [], FOR_LOGS), []);
  if (!cause?.isUnexplained) return cause;
  const hasAddress = exception?.cr2 !== undefined || crash.state.cr2 !== undefined || crash.isCodeUnmapped;
  const words = hasAddress ? pageFaultWords(capture.fault as Fault) : undefined;
  return words && { ...cause, ...words };
}

/** What the log says in its own words. `doubt` follows where the rules add nothing. */
function toldBy(
  { reasons, exception, address, state, goesOn, endsInPageFault }: LoggedCrash,
  vector?: number,
): { text: string; doubt?: string; fix?: string; selector?: number } {
  const [first = ''] = reasons;
  if (exception) {
    const { vector: raised, errorCode } = exception;
    const place = address === undefined ? 'An instruction' : `The instruction at ${hex(address)}`;
    const named =
      isProtectionFault(raised) && errorCode ? ` The error code names ${errorCodeMeaning(raised, errorCode)}.` : '';
    const text = `${place} raised ${exceptionName(raised, errorCode)}.${named}`;
    const limit = errorCode && errorCode & SELECTOR_ERROR.idt ? undefined : state.gdtr?.limit;
    return named && limit !== undefined && !isLocal(errorCode ?? 0) && ((errorCode ?? 0) | 7) > limit
      ? {
          text: `${text} That lies beyond the GDTR limit ${hex(limit)}.`,
          fix: 'check the selector, and the limit in the LGDT operand',
        }
      : { text };
  }
  if (vector === vectors.doubleFault && (state.flags ?? 0) & FLAGS.IF && reasons.length > 1)
    return {
      text: "Interrupts are on, and IDT gate 8, which the BIOS's timer uses, is unusable.",
      fix: 'run CLI until the IDT is loaded and the PIC is remapped',
    };
  if (vector !== undefined) {
    const name = vector < vectors.firstFree ? exceptionName(vector) : `interrupt ${hex(vector)}`;
    return {
      text: `The IDT has no usable gate for ${name}.`,
      doubt: 'The log does not say what raised it.',
    };
  }
  if (/bogus memory|vetoed direct read/.test(first))
    return {
      text: 'The CPU went to an address where there is no RAM.',
      fix: 'check that the code was loaded to this address, and find the jump or return that went there',
    };
  if (endsInPageFault && (!first || first.startsWith('interrupt')))
    return {
      text: 'The last exception was a page fault, on the way into a handler.',
      doubt: 'So the IDT, the GDT, the TSS or the stack is not mapped.',
      fix: 'check the last value that was loaded into CR3, and that those page tables map the kernel',
    };
  const isOfAccess = /virtual_checks|_virtual_/.test(first) && state.mode !== 'real' && state.mode !== 'long';
  const unloaded = (['ds', 'es', 'ss'] as const).find(
    (name) => isOfAccess && (isLeftover(state.segments[name]) || isNull(state.segments[name]?.selector ?? 8)),
  );
  if (unloaded) {
    const name = unloaded.toUpperCase();
    const how = isLeftover(state.segments[unloaded])
      ? 'was not loaded after the switch to protected mode, and still has the 64 KiB limit of real mode'
      : 'is null';
    return {
      text: `A segment refused an access. ${name} ${how}.`,
      fix: `load ${name} with a data selector before anything uses it`,
    };
  }
  const index = /index \([\da-f]+\) ?([\da-f]{1,4}) >/.exec(first)?.[1];
  const named = /[( ](0x[\da-f]{4})\)/.exec(first)?.[1];
  const selector = named ? Number(named) : index ? Number.parseInt(index, 16) * 8 : undefined;
  // With no IDT, the BIOS's vectors are read as gates, and their segment as a selector.
  const [, meaning, fix] =
    (selector !== 0xf000 && !first.startsWith('interrupt') && meanings.find(([words]) => words.test(first))) || [];
  if (meaning && fix)
    return {
      text: `${selector === undefined ? 'A selector' : `The selector ${selectorHex(selector)}`} ${meaning}.`,
      fix,
      selector,
    };
  const where = [
    address !== undefined && `at ${hex(address)}`,
    state.mode && `in ${state.mode} mode`,
    state.cpl && `in ring ${state.cpl}`,
  ];
  return {
    text: `${['The CPU', goesOn ? 'faulted' : 'triple-faulted', ...where].filter(Boolean).join(' ')}.`,
    doubt: 'The log does not show the cause of the first exception.',
  };
}

const isLeftover = (segment?: LoggedState['segments']['cs']): boolean =>
  segment !== undefined && segment.limit === 0xffff && segment.base === BigInt(segment.selector) << 4n;

/** What is odd in the state, though it need not be the cause. */
function remarksOn({ mode, idtr, gdtr, flags = 0, segments, cr0 = 0n, cr3, cr4 }: LoggedState): string[] {
  const isProtected = mode !== undefined && mode !== 'real';
  const lacksIdt = isProtected && idtr && hasNoIdt({ idtr, mode });
  return [
    isProtected &&
      isLeftover(segments.cs) &&
      !(flags & FLAGS.VM) &&
      'CR0.PE is set and CS is still that of real mode, so the far jump has not been made.',
    isProtected &&
      gdtr &&
      (gdtr.limit < 15 || (gdtr.base === 0n && gdtr.limit === 0xffff)) &&
      `The GDTR has base ${hex(gdtr.base)} and limit ${hex(gdtr.limit)}, which is no table: check the LGDT operand.`,
    cr0 & CR0.PG && cr3 === 0n && 'Paging is on, and CR3 is 0.',
    cr0 & CR0.PG &&
      mode === 'protected' &&
      cr4 !== undefined &&
      !(cr4 & CR4.PAE) &&
      (cr3 ?? 0n) & 0xfe7n &&
      `CR3 is ${hex(cr3 ?? 0n)}, which is not the start of a page.`,
    lacksIdt &&
      `No IDT is loaded${flags & FLAGS.IF ? ' and interrupts are on, so the first tick of the timer' : ', so any exception'} ends in a triple fault.`,
  ].filter((remark) => typeof remark === 'string');
}
