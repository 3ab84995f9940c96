// Makes a capture of the few lines that a log has, so that the rules of a run can judge it.

import type { Capture } from '../capture/capture.ts';
import type { LoggedCrash, LoggedState } from '../capture/logs/logged-crash.ts';
import { isZeroBytes, loggedInstruction } from '../capture/logs/logged-instruction.ts';
import { CACHE, CR0, CR4, EFER } from '../x86/register-bits.ts';
import { CACHE_FLAGS, linearIp, type Registers, type SegmentCache } from '../x86/registers.ts';
import { isNull, type SelectorRegister, selectorRegisters } from '../x86/selector.ts';
import { type Exception, PF } from '../x86/vectors.ts';
import { pageFaultPlace } from './cause-parts/page-fault-place.ts';

/** Far from any address that a log may name. */
const UNSEEN_TABLE = { base: 0x7fff_ffff_0000n, limit: 0xffff };
const FLAT_DATA = 0x00cf_9300 & CACHE_FLAGS;
const CODE_FLAGS = { long: 0x00af_9b00 & CACHE_FLAGS, other: 0x00cf_9b00 & CACHE_FLAGS };

/** `exception` is the first, where the log names it. */
export function captureOfLog(crash: LoggedCrash, exception?: Exception): Capture {
  const { instruction: text, state, goesOn } = crash;
  const registers = completed({ ...state, ip: state.ip ?? crash.address });
  const first = exception ?? impliedPageFault(crash, registers);
  const instruction = text === undefined ? undefined : loggedInstruction(text, state.general);
  const end = isZeroBytes(text ?? '') ? 'no-code' : goesOn ? 'handler' : 'triple-fault';
  return {
    cpus: [{ index: 0, registers }],
    fault: { end, cpu: 0, chain: first ? [first] : [], registers, instruction },
  };
}

/** CR2 keeps the address of any earlier page fault. It counts only where the CPU needs that very address now. */
function impliedPageFault(
  { reasons, state, isCodeUnmapped }: LoggedCrash,
  registers: Registers,
): Exception | undefined {
  if (isCodeUnmapped && state.ip !== undefined) return { vector: PF, cr2: linearIp(registers) };
  const { cr0 = CR0.PG, cr2 } = state;
  const isTelling = cr2 && cr0 & CR0.PG && reasons.length === 0 && pageFaultPlace(registers, cr2);
  return isTelling ? { vector: PF, cr2 } : undefined;
}

/** What the log lacks gets a value at which no rule takes offence. */
function completed(state: LoggedState): Registers {
  const { mode = 'protected', cpl = 0, segments } = state;
  const isLong = mode === 'long' || mode === 'compatibility';
  const cacheOf = (name: SelectorRegister): SegmentCache => {
    const logged = segments[name];
    const code = (mode === 'long' ? CODE_FLAGS.long : CODE_FLAGS.other) | (cpl << 13);
    const usual = name === 'tr' ? CACHE.P | CACHE.WIDE_TSS | 0x100 : name === 'cs' ? code : FLAT_DATA | (cpl << 13);
    if (logged)
      return { ...logged, flags: logged.flags ?? (isNull(logged.selector) && logged.limit === 0 ? 0 : usual) };
    if (name === 'tr' || name === 'ldtr')
      return { ...UNSEEN_TABLE, selector: name === 'tr' ? 0xfff8 : 0, flags: usual };
    return { selector: (name === 'cs' ? 0xffe8 : 0xfff0) | cpl, base: 0n, limit: 0xffff_ffff, flags: usual };
  };
  return {
    mode,
    cpl,
    ip: state.ip ?? 0x7fff_0000n,
    flags: state.flags ?? 0,
    general: Object.fromEntries(
      Object.entries(state.general).flatMap(([name, value]) => (value === undefined ? [] : [[name, value]])),
    ),
    segments: Object.fromEntries(selectorRegisters.map((name) => [name, cacheOf(name)])) as Registers['segments'],
    gdtr: state.gdtr ?? UNSEEN_TABLE,
    idtr: state.idtr ?? UNSEEN_TABLE,
    cr0: state.cr0 ?? CR0.PE,
    cr2: state.cr2 ?? 0n,
    cr3: state.cr3 ?? 0x1000n,
    cr4: state.cr4 ?? CR4.PAE,
    efer: state.efer ?? (isLong ? EFER.LME | EFER.LMA : 0n),
    halted: false,
    smm: false,
    a20: true,
  };
}
