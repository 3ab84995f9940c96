import { controlWriteOf } from '../../capture/cpu-state.ts';
import { latestOf } from '../../capture/history/events.ts';
import { listed } from '../../x86/describe.ts';
import { isCode } from '../../x86/descriptor.ts';
import type { ControlWrite } from '../../x86/instruction.ts';
import { controlProblem } from '../../x86/model/control.ts';
import { lookUp } from '../../x86/model/state.ts';
import { hex } from '../../x86/numbers.ts';
import { CACHE, CR0, CR4, EFER } from '../../x86/register-bits.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { GP } from '../../x86/vectors.ts';
import { ownEvents, placeOf, rootCause } from '../cause-parts/cause.ts';
import { controlWords, ORDER } from '../cause-parts/control-words.ts';
import { entryText, pagePatch } from '../cause-parts/page-entries.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';

function refusedWrite(context: RuleContext): Draft[] {
  // Where QEMU has refused the write too, what became of that exception decides.
  const raised = ownEvents(context, 'exception').filter(({ fault }) => fault.chain[0]?.vector === GP);
  const unenforced = ownEvents(context, 'forbidden-write').find(({ address }) =>
    raised.every((event) => event.address !== address),
  );
  const crash = faultOf(context);
  // A log may lack the exception.
  const mayBeRefused = crash?.registers.cpl === 0 && (crash.chain[0]?.vector ?? GP) === GP;
  const fault = unenforced?.fault ?? (mayBeRefused ? crash : undefined);
  const write = fault && controlWriteOf(fault);
  if (!fault || !write) return [];
  const { registers, clues } = fault;
  const onQemu = fault.end === 'stuck' ? '; QEMU sticks at it' : unenforced ? '; QEMU runs on' : '';
  const hardware = `Hardware raises #GP at this write${onQemu}`;
  if (write.register === 'cr3')
    return write.value >> 32n
      ? rootCause(
          `CR3 is given ${hex(write.value)}, which is too high for a physical address. ${hardware}.`,
          'give CR3 the physical address of the top table, and no virtual one',
        )
      : [];
  const at = placeOf(unenforced);
  const problem = controlProblem(registers, write);
  const top = clues?.walk?.entries.find(({ hasRights, reserved }) => !hasRights && reserved);
  if (!problem && !top) return unenforced ? [] : refusedByThisCpu(registers, write, context.partial);
  if (!problem) {
    const message =
      top &&
      `PAE paging is turned on while ${entryText(top)} is ${hex(top.value)}. Outside long mode that level has no write, user or size bit. ${hardware}.`;
    return top && message && !crash?.clues?.pagingMistake
      ? rootCause(message, `leave only the present bit and the address: ${hex(top.value & ~top.reserved)}`, {
          at,
          patch: pagePatch({ ...top, value: top.value }, top.value & ~top.reserved),
        })
      : [];
  }
  const { cr4 } = registers;
  const patch: Patch | undefined =
    problem === 'long-without-pae'
      ? { kind: 'cr4', where: 'CR4', before: cr4, after: cr4 | CR4.PAE, at: linearIp(registers) }
      : undefined;
  return rootCause(`${controlWords[problem][0]}. ${hardware}.`, controlWords[problem][1], { at, patch });
}

/** What the registers show of a switch that did not take place. */
function incomplete(context: RuleContext): Draft[] {
  const registers = context.live?.registers;
  if (!registers) return [];
  const { cr0, cr4, efer, mode, segments } = registers;
  const jump = latestOf(ownEvents(context, 'far-transfer', 'mode'));
  if (jump?.kind === 'far-transfer' && jump.state?.registers.mode === 'real') {
    const code = lookUp(context.cpu, jump.selector);
    if (code && isCode(code))
      return rootCause(
        `The far jump to ${selectorHex(jump.selector)}:${hex(jump.target)} ran in real mode, where that is a paragraph number and no selector: CR0.PE was not set.`,
        'set CR0.PE (bit 0) and write it back to CR0 before the far jump',
        { at: placeOf(jump) },
      );
  }
  if (cr0 & CR0.PG && efer & EFER.LME && !(efer & EFER.LMA))
    return rootCause(
      'EFER.LME was set after paging was turned on, so long mode is not active. Hardware raises #GP at that WRMSR; QEMU runs on.',
      `set them in this order: ${ORDER}`,
      { at: placeOf(latestOf(ownEvents(context, 'paging'))) },
    );
  const isLongCode = mode === 'protected' && segments.cs.flags & CACHE.L && !(segments.cs.flags & CACHE.DB);
  const width = faultOf(context)?.clues?.width;
  if (!isLongCode || !(cr4 & CR4.PAE || efer & EFER.LME || width?.assembled === 64)) return [];
  const missing = [
    cr4 & CR4.PAE ? [] : 'CR4.PAE',
    efer & EFER.LME ? [] : 'EFER.LME',
    cr0 & CR0.PG ? [] : 'CR0.PG',
  ].flat();
  return rootCause(
    `CS holds the 64-bit segment ${selectorHex(segments.cs.selector)}, but long mode is not active: ${listed(missing)} ${missing.length > 1 ? 'are' : 'is'} clear. So the code runs as 16-bit code.`,
    `before the far jump, set ${ORDER}`,
    { at: placeOf(jump) },
  );
}

export const modeSwitchRule: Rule = {
  id: 'mode-switch',
  layer: 'mode',
  severity: 'error',
  summary: 'A precondition of protected or long mode is not met.',
  explanation: `Long mode needs ${ORDER}, in that order. QEMU lets several wrong writes to CR0 and EFER pass, where hardware raises #GP.`,
  check: (context) => [...refusedWrite(context), ...incomplete(context)].slice(0, 1),
};

/** A write that the CPU has refused, and the checks of every CPU allow. */
function refusedByThisCpu(
  { cr0, cr4, efer }: Registers,
  { register, value }: ControlWrite,
  lacksTables: boolean,
): Draft[] {
  const added = register === 'cr4' ? value & ~cr4 : 0n;
  if (added)
    return rootCause(
      `The write sets the bits ${hex(added)} of CR4, and this CPU refuses them, as it does those of an extension that it lacks.`,
      'ask CPUID before you set each. `-- -cpu max` gives QEMU more extensions',
    );
  const startsPae = register === 'cr0' && value & ~cr0 & CR0.PG && cr4 & CR4.PAE && !(efer & EFER.LME);
  return startsPae && lacksTables
    ? rootCause(
        'Paging is turned on with CR4.PAE and without EFER.LME, and the CPU then refuses a top-level entry with the write or user bit.',
        'for long mode, set EFER.LME first. For PAE, leave only the present bit and the address in those four entries',
        { basis: 'pattern' },
      )
    : [];
}
