// Probes as the records of asm/probe.asm, and their results.

import { LAR_MASK } from '../../x86/model/inspect.ts';
import type { ObservedOutcome, Operation } from '../../x86/model/operation.ts';
import type { ProtectedMode } from '../../x86/model/state.ts';
import { PF } from '../../x86/vectors.ts';
import type { Parts } from '../stub/parts.ts';
import type { Program } from '../stub/program.ts';
import { PROBE_SYMBOLS, scaffold, WINDOW } from './window.ts';
import type { World } from './world.ts';

/** One instruction, in one mode and ring. */
export interface Probe {
  readonly mode: ProtectedMode;
  readonly cpl: number;
  readonly operation: Operation;
}

export const RECORD_SIZE = 56;
/** So many fit in the largest ROM that Bochs takes. */
export const BATCH_SIZE = 20_000;
const AT = {
  routine: 0,
  cs: 4,
  ss: 6,
  selector: 8,
  stack: 12,
  offset: 16,
  vector: 24,
  zf: 25,
  value: 28,
  newCs: 32,
  newSs: 34,
  entered: 36,
  cr2: 40,
  sp: 48,
} as const;
const [PASSED, NOT_RUN] = [0x40, 0xff];

const routines = new Map<string, readonly [number, number]>();

function routineOf({ label }: Parts, { mode, operation: o }: Probe): number {
  const name =
    o.op === 'load'
      ? o.register
      : o.op === 'read' || o.op === 'write'
        ? `${o.op}_${o.register ?? 'ds'}_${o.size ?? 1}`
        : o.op === 'interrupt'
          ? `interrupt_${o.ist}`
          : o.op;
  let both = routines.get(name);
  if (!both) {
    const stem = `probe_${o.op === 'load' ? 'load_' : ''}${name}_`;
    both = [o.op === 'syscall' || o.op === 'sysret' ? 0 : label(`${stem}32`), label(`${stem}64`)];
    routines.set(name, both);
  }
  return both[mode === 'long' ? 1 : 0];
}

export function probeProgram(parts: Parts, world: World, lists: readonly (readonly Probe[])[]): Program {
  const bytes = Buffer.concat([...lists.map((list) => recordsOf(parts, list)), END]);
  const haltAt = BigInt(parts.label(world.cpu.mode === 'protected' ? 'probe_halt32' : 'probe_halt64'));
  return { origin: WINDOW, chunks: [...world.chunks, { address: PROBE_SYMBOLS.RECORDS, bytes }], haltAt };
}

/** The same program, with a reset in place of its signal and its halt. */
export const endingInReset = (program: Program): Program => ({
  ...program,
  chunks: [...program.chunks, { address: PROBE_SYMBOLS.ENDS_IN_RESET, bytes: Uint8Array.of(1) }],
});

const END = new Uint8Array(RECORD_SIZE);
/** Most lists serve many tables. */
const encoded = new WeakMap<readonly Probe[], Uint8Array>();

function recordsOf(parts: Parts, probes: readonly Probe[]): Uint8Array {
  const known = encoded.get(probes);
  if (known) return known;
  // Short lists share a piece of Node's pool.
  const bytes = Buffer.allocUnsafe(probes.length * RECORD_SIZE).fill(0);
  const context = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let at = 0;
  for (const probe of probes) {
    const { mode, cpl, operation } = probe;
    context.setUint32(at + AT.routine, routineOf(parts, probe), true);
    context.setUint16(at + AT.cs, scaffold(mode === 'long' ? 'code64' : 'code32', cpl), true);
    context.setUint16(at + AT.ss, scaffold('data', cpl), true);
    if ('selector' in operation) context.setUint32(at + AT.selector, operation.selector, true);
    if (operation.op === 'io') context.setUint32(at + AT.selector, operation.port, true);
    if ('stack' in operation) context.setUint32(at + AT.stack, operation.stack, true);
    if ('offset' in operation) context.setBigUint64(at + AT.offset, operation.offset, true);
    bytes[at + AT.vector] = NOT_RUN;
    at += RECORD_SIZE;
  }
  encoded.set(probes, bytes);
  return bytes;
}

const PLAIN: ObservedOutcome = { ok: true };
const REFUSED: ObservedOutcome = { ok: true, zf: false };

/** What the record at `index` says. Nothing if the probe never finished. */
export function observed(records: DataView, index: number, { op }: Operation): ObservedOutcome | undefined {
  const at = index * RECORD_SIZE;
  const vector = records.getUint8(at + AT.vector);
  if (vector === NOT_RUN) return undefined;
  const value = records.getUint32(at + AT.value, true);
  const word = (offset: number): number => records.getUint16(at + offset, true);
  const transfer = op === 'jmp' || op === 'call' || op === 'retf' || op === 'iret';
  if (vector === PF && (transfer || op === 'read' || op === 'write')) {
    const linear = records.getBigUint64(at + AT.cr2, true);
    return transfer
      ? { ok: true, linear, cs: word(AT.newCs), ss: word(AT.newSs), sp: records.getBigUint64(at + AT.sp, true) }
      : { ok: true, linear };
  }
  if (vector !== PASSED) return { ok: false, vector, errorCode: value };
  if (transfer) return { ok: true, task: value };
  switch (op) {
    case 'lar':
    case 'lsl':
    case 'verr':
    case 'verw':
      if (!records.getUint8(at + AT.zf)) return REFUSED;
      return { ok: true, zf: true, value: op === 'lar' ? value & LAR_MASK : op === 'lsl' ? value : undefined };
    case 'interrupt':
      return { ok: true, ss: word(AT.newSs), sp: records.getBigUint64(at + AT.sp, true) };
    case 'syscall':
      return { ok: true, cs: word(AT.entered), ss: word(AT.entered + 2) };
    case 'sysret':
      return { ok: true, cs: word(AT.newCs), ss: word(AT.newSs) };
    default:
      return PLAIN;
  }
}
