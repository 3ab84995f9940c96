// What every kind of report says about a result.

import type { Place } from '../capture/clues.ts';
import type { LoadedTable } from '../capture/loaded-tables.ts';
import { loadedTablesOf } from '../capture/loaded-tables.ts';
import { emulatorWrongRule } from '../diagnosis/causes/emulator-wrong.ts';
import type { Finding } from '../diagnosis/rule.ts';
import { deadlockRules } from '../diagnosis/rules/deadlock-rules.ts';
import { holdsDescriptor } from '../tables/hidden-caches.ts';
import { roleTitles } from '../tables/roles.ts';
import { namesOf, roleNames } from '../tables/table.ts';
import type { Entry } from '../x86/descriptor-table.ts';
import { hex } from '../x86/numbers.ts';
import { linearIp } from '../x86/registers.ts';
import { selectorRegisters } from '../x86/selector.ts';
import type { Result } from './result.ts';

export const engineNames = { qemu: 'QEMU', bochs: 'Bochs', kvm: 'QEMU with KVM' } as const;

export interface Annotated extends Entry {
  readonly name?: string;
  readonly roles: readonly string[];
  /** The registers that hold it. */
  readonly registers: readonly string[];
}

/** The table that a report shows: the generated one, or that of the CPU at fault, or else the first CPU's. */
export function mainTable({ capture }: Pick<Result, 'capture'>): LoadedTable | undefined {
  const cpu = capture.cpus.find(({ index }) => index === capture.fault?.cpu) ?? capture.cpus[0];
  return loadedTablesOf({ ...capture, cpus: cpu ? [cpu] : [] })[0];
}

export function annotated({ capture, live, roles }: LoadedTable, entries: readonly Entry[]): Annotated[] {
  const names = capture.generated && namesOf(capture.generated.table);
  const registers = (live ?? (capture.fault ? undefined : capture.cpus[0]))?.registers;
  const held = registers ? selectorRegisters.filter((register) => holdsDescriptor(registers, register)) : [];
  return entries.map((entry) => ({
    ...entry,
    name: names?.get(entry.selector),
    roles: roleNames.filter((role) => ((roles[role] ?? -1) & ~3) === entry.selector).map((role) => roleTitles[role]),
    registers: held.filter((register) => ((registers?.segments[register].selector ?? 0) & ~3) === entry.selector),
  }));
}

export const KEEP_RUNNING = '--keep-running leaves it running.';

export const nameOf = ({ name, input }: Result): string => name ?? input;

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** What follows the input's name in the first line. */
export function headline(result: Result): string {
  const { command, capture, findings, cpus, engine, ok } = result;
  const { fault, stop } = capture;
  if (fault && !fault.meant) {
    const what = {
      'triple-fault': 'triple fault',
      handler: 'exception',
      loop: 'endless exceptions',
      abort: 'QEMU aborted',
      'no-code': 'no code',
      unenforced: 'forbidden access',
      stuck: 'refused write',
    }[fault.end];
    const address = hex(linearIp(fault.registers));
    const where = fault.step
      ? `in the stub, at ${fault.step}`
      : fault.stateUnknown
        ? 'in real mode'
        : fault.symbol
          ? `in ${fault.symbol} (${lineText(result.fault ?? {}) ?? address})`
          : `at ${address}`;
    if (findings.some(({ rule }) => rule === emulatorWrongRule.id))
      return `${engineNames[engine ?? 'qemu']} wrongly raised an exception ${where}`;
    return `${fault.engine ? 'runs on QEMU; on Bochs, ' : ''}${what} ${where}${cpus.length > 1 ? `, on CPU ${fault.cpu}` : ''}`;
  }
  const counts = (['error', 'warning'] as const).flatMap((severity) => {
    const count = findings.filter((finding) => finding.severity === severity).length;
    return count > 0 ? counted(count, severity) : [];
  });
  const verdict = counts.join(' and ') || 'no fault found';
  if (command === 'explain')
    return `${verdict}${capture.generated ? `, read as a ${capture.generated.table.mode}-mode table` : ' in what a log can show'}`;
  const [place] = result.frames?.[0] ?? [];
  if (findings.some(({ rule }) => deadlockRules.some(({ id }) => id === rule)))
    return place ? `stuck ${place.symbol ? 'in' : 'at'} ${frameText(place)}` : 'stuck';
  if (result.panic)
    return `the kernel printed a panic and stopped; ${counts.length > 0 ? verdict : 'no fault found in its tables'}`;
  if (command === 'check')
    return `${verdict}; looked ${stop?.text}${cpus.length > 1 ? `, on ${cpus.length} CPUs` : ''}`;
  if (!cpus[0] || !engine) return `${verdict}; it cannot be booted`;
  const booted = `boots into ${cpus[0].mode} mode on ${engineNames[engine]}`;
  return counts.length === 0 ? booted : `${booted}, ${ok ? 'with' : 'but has'} ${verdict}`;
}

export function uncheckedText({ unchecked }: Result): string {
  return unchecked.length === 0
    ? ''
    : `Not checked: ${unchecked.map(({ what, why }) => `${what} (${why})`).join('; ')}.`;
}

/** A row for each of these events: its number from `first` on, its CPU where there are several, its place and what happened. */
export function timelineRows({ history }: Result, indices: readonly number[], first = 1): string[][] {
  const several = history.some(({ cpu }) => cpu > 0);
  return indices.flatMap((index, row) => {
    const event = history[index];
    if (!event) return [];
    const { cpu, address, symbol, text, count } = event;
    const place = lineText(event) ?? symbol ?? (address === null ? 'unseen' : hex(address));
    return [
      [String(first + row), ...(several ? [`CPU ${cpu}`] : []), place, count > 1 ? `${text} (${count} times)` : text],
    ];
  });
}

/** "gdt.c:41". */
export function lineText({ file, line }: { file?: string; line?: number }): string | undefined {
  return file && `${file.slice(file.lastIndexOf('/') + 1)}:${line}`;
}

/** The instruction that made the mistake, with its source line. */
export function placeLine({ at }: Finding): string {
  return at?.file ? `${at.file}:${at.line}    ${at.source ?? at.symbol ?? ''}` : '';
}

/** A row for each line that the bad value came from: its role, its place and its text. */
export function originRows({ origin = [] }: Finding): string[][] {
  return origin.map(({ role, address, symbol, file, line, source }) =>
    file ? [role, `${file}:${line}`, source ?? symbol ?? ''] : [role, hex(address), symbol ?? ''],
  );
}

/** "load_gdt (gdt.c:19) ← kmain (main.c:7)". Empty if there is no caller. */
export function backtraceText({ fault }: Result): string {
  const { backtrace = [] } = fault ?? {};
  const frames = backtrace.map(frameText);
  const shown = frames.flatMap((frame, at) => (frame !== frames[at - 1] ? frame : frame === frames[at - 2] ? [] : '…'));
  return frames.length > 1 ? shown.join(' ← ') : '';
}

export function findingText({ event, message, fix, trial }: Finding): string {
  return `${event ? `${event}. ` : ''}${message}${fix && `\nFix: ${fix}.`}${trial ? `\n${trial}` : ''}`;
}

/** "sleep_ticks (timer.c:12)". */
export function frameText(place: Place): string {
  if (!place.file) return place.symbol ?? hex(place.address);
  return `${place.symbol?.replace(/\+0x\w+$/, '') ?? hex(place.address)} (${lineText(place)})`;
}
