// A crash that is known only from a few lines of a log.

import type { LoggedCrash } from '../../capture/capture.ts';
import { errorCodeMeaning, exceptionName } from '../../x86/describe.ts';
import { hex } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { isProtectionFault, vectors } from '../../x86/vectors.ts';
import type { Finding, RuleText } from '../rule.ts';

export const loggedCrashRule: RuleText = {
  id: 'logged-crash',
  severity: 'error',
  summary: "A log shows a crash, and not the CPU's state.",
  explanation:
    "Bochs's log has the check that failed, and a QEMU log that was cut may have only the exception. `check` reads the table too, and names the bit.",
};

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

export function loggedCrash({ reasons, exception, address, instruction, cr2, takesInterrupts }: LoggedCrash): Finding {
  const [first = ''] = reasons;
  const finding = (message: string, fix: string, selector: number | null = null): Finding => ({
    rule: loggedCrashRule.id,
    severity: 'error',
    selector,
    event: instruction && `a triple fault at \`${instruction}\``,
    message: `${message}${first && ` Bochs logged: "${first}".`}`,
    fix,
  });
  if (exception) {
    const { vector: raised, errorCode } = exception;
    const place = address === undefined ? 'An instruction' : `The instruction at ${hex(address)}`;
    const named =
      isProtectionFault(raised) && errorCode ? ` The error code names ${errorCodeMeaning(raised, errorCode)}.` : '';
    return finding(`${place} raised ${exceptionName(raised, errorCode)}.${named}`, CHECK);
  }
  const digits = /^interrupt.*vector=0x([\da-f]{2})/.exec(first)?.[1];
  const vector = digits === undefined ? undefined : Number.parseInt(digits, 16);
  if (vector === vectors.doubleFault && takesInterrupts && reasons.length > 1)
    return finding(
      "Interrupts are on, and IDT gate 8, which the BIOS's timer uses, is unusable.",
      'run CLI until the IDT is loaded and the PIC is remapped',
    );
  if (vector !== undefined) {
    const place = vector === vectors.pageFault && cr2 !== undefined ? `, at ${hex(cr2)}` : '';
    return finding(
      `The IDT has no usable gate for ${vector < vectors.firstFree ? exceptionName(vector) : `interrupt ${hex(vector)}`}${place}. The log does not say what raised it.`,
      CHECK,
    );
  }
  const index = /index \([\da-f]+\) ?([\da-f]{1,4}) >/.exec(first)?.[1];
  const named = /[( ](0x[\da-f]{4})\)/.exec(first)?.[1];
  const selector = named ? Number(named) : index ? Number.parseInt(index, 16) * 8 : null;
  // With no IDT, the BIOS's vectors are read as gates, and their segment as a selector.
  const [, meaning, fix] =
    (selector !== 0xf000 && !first.startsWith('interrupt') && meanings.find(([words]) => words.test(first))) || [];
  if (!meaning || !fix)
    return finding('The CPU triple-faulted, and the log does not show the cause of the first exception.', CHECK);
  return finding(
    `${selector === null ? 'A selector' : `The selector ${selectorHex(selector)}`} ${meaning}.`,
    `${fix}. ${CHECK}`,
    selector,
  );
}
