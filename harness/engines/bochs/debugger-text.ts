// What Bochs's debugger and its log print.

import { EnvironmentError } from '../../../errors/errors.ts';
import { byteLimit, decode, isGate } from '../../../x86/descriptor.ts';
import { readField, segmentLayout, toDwords } from '../../../x86/descriptor-layout.ts';
import type { TableRegister } from '../../../x86/gdtr.ts';
import { CACHE, FLAGS } from '../../../x86/register-bits.ts';
import { CACHE_FLAGS, cpuMode, type Registers, type SegmentCache } from '../../../x86/registers.ts';
import { type Exception, vectors } from '../../../x86/vectors.ts';

/** The commands whose answers `parseBochsRegisters` reads. `sreg` shows only 32 bits of a base. */
export function registerCommands(cpu: number): string[] {
  return [
    'r',
    'sreg',
    'creg',
    ...['TR.base', 'LDTR.base', 'FS.base', 'GS.base', 'activity_state', 'in_smm'].map(
      (name) => `show "cpu${cpu}.${name}"`,
    ),
  ];
}

export function parseBochsRegisters(answers: readonly string[]): Registers {
  const text = answers.slice(0, 3).join('\n');
  const find = (pattern: string, where = text): bigint[] => {
    const match = new RegExp(pattern.replaceAll('#', '([\\da-f][\\da-f_]{0,16})'), 'im').exec(where);
    if (!match)
      throw new EnvironmentError(
        `Bochs's register dump lacks ${pattern.replace(/[\\^].|#/g, '')}:\n${where.slice(0, 400)}`,
      );
    return match.slice(1).map((digits) => BigInt(`0x${digits.replaceAll('_', '')}`));
  };
  const one = (pattern: string): bigint => find(pattern)[0] ?? 0n;
  const [tr, ldtr, fs, gs, activity] = [3, 4, 5, 6, 7].map(
    (index) => find('= (?:0x)?#', answers[index] ?? '')[0] ?? 0n,
  );
  const segment = (name: string, wideBase?: bigint): SegmentCache => {
    const [selector = 0n, high = 0n, low = 0n, valid = 0n] = find(`\\b${name}:0x#, dh=0x#, dl=0x#, valid=#`);
    const quad = BigInt.asUintN(64, (high << 32n) | low);
    const descriptor = decode(quad);
    const limit = isGate(descriptor) ? 0 : byteLimit(descriptor);
    const base = wideBase ?? BigInt(readField(toDwords(quad, 0n), segmentLayout.base));
    return {
      selector: Number(selector & 0xffffn),
      base,
      limit,
      flags: Number(quad >> 32n) & CACHE_FLAGS & (valid ? ~0 : ~CACHE.P),
    };
  };
  const table = (name: string): TableRegister => {
    const [base = 0n, limit = 0n] = find(`${name}:base=0x#, limit=0x#`);
    return { base, limit: Number(limit & 0xffffn) };
  };
  const names = 'rax rbx rcx rdx rsi rdi rbp rsp r8 r9 r10 r11 r12 r13 r14 r15'.split(' ');
  const segments = {
    cs: segment('cs'),
    ss: segment('ss'),
    ds: segment('ds'),
    es: segment('es'),
    fs: segment('fs', fs),
    gs: segment('gs', gs),
    tr: segment('tr', tr),
    ldtr: segment('ldtr', ldtr),
  };
  const [cr0, efer, flags] = [one('CR0=0x#'), one('EFER=0x#'), Number(one('eflags:? 0x#') & 0xffff_ffffn)];
  const mode = cpuMode(cr0, efer, segments.cs);
  return {
    mode,
    cpl:
      mode === 'real'
        ? 0
        : flags & FLAGS.VM
          ? 3
          : (segments.ss.flags >> 13) & 3 || (mode === 'long' ? segments.cs.selector & 3 : 0),
    halted: activity !== 0n,
    smm: /true/.test(answers[8] ?? ''),
    a20: true,
    ip: one('rip: #'),
    flags,
    general: Object.fromEntries(names.map((name) => [name, one(`${name} ?: #`)])),
    segments,
    gdtr: table('gdtr'),
    idtr: table('idtr'),
    cr0,
    cr2: one('CR2=page fault laddr=0x#'),
    cr3: one('CR3=0x#'),
    cr4: one('CR4=0x#'),
    efer,
  };
}

/** The exceptions that one instruction or interrupt raised. */
export interface Incident {
  /** Bochs's clock, which counts instructions. */
  readonly tick: bigint;
  readonly cpu: number;
  readonly chain: Exception[];
  readonly interrupt?: number;
  readonly reason?: string;
}

export function parseIncidents(log: string): Incident[] {
  const incidents: Incident[] = [];
  let before: { key: string; interrupt?: number; reason?: string; cr2?: bigint } = { key: '' };
  let open = '';
  for (const [, tick = '', level, cpu = '0', said = ''] of log.matchAll(
    /(\d{11,20})([dewp])\[CPU([\dA-F]{1,2}) *\] (.*)/g,
  )) {
    const key = `${tick} ${cpu}`;
    if (before.key !== key) before = { key };
    const [, vector, code = '0'] = /^exception\(0x([\da-f]{2})\): error_code=([\da-f]{1,8})/.exec(said) ?? [];
    const delivered = /^interrupt\(\): vector = ([\da-f]{2})/.exec(said)?.[1];
    const address = /^page fault for address ([\da-f]{1,16})/.exec(said)?.[1];
    if (delivered) before.interrupt ??= Number.parseInt(delivered, 16);
    if (address) before.cr2 = BigInt(`0x${address}`);
    if (level === 'e') before.reason ??= said.trim();
    if (!vector) continue;
    if (open !== key)
      incidents.push({
        tick: BigInt(tick),
        cpu: Number.parseInt(cpu, 16),
        chain: [],
        interrupt: before.interrupt,
        reason: before.reason,
      });
    open = key;
    const exception = { vector: Number.parseInt(vector, 16), errorCode: Number.parseInt(code, 16) };
    incidents
      .at(-1)
      ?.chain.push(exception.vector === vectors.pageFault ? { ...exception, cr2: before.cr2 } : exception);
  }
  return incidents;
}

/** The interrupts of devices that went through a gate for an exception. Real mode logs no privilege. */
export function parseMisplacedInterrupts(log: string): Incident[] {
  const entry =
    /(\d{11,20})d\[CPU([\dA-F]{1,2}) *\] interrupt\(\): vector = ([01][\da-f]), TYPE = 0.*\n(?:\1d.*page walk.*\n)*\1d.*PRIVILEGE/g;
  return [...log.matchAll(entry)].map(([, tick = '', cpu = '', vector = '']) => ({
    tick: BigInt(tick),
    cpu: Number.parseInt(cpu, 16),
    chain: [],
    interrupt: Number.parseInt(vector, 16),
  }));
}
