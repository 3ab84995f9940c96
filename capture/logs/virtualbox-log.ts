// VirtualBox's VBox.log, with the "Guru Meditation" that it writes at a triple fault.

import { InputError, quoted } from '../../errors/errors.ts';
import { CACHE, FLAGS } from '../../x86/register-bits.ts';
import type { Capture } from '../capture.ts';
import type { LoggedState } from './logged-crash.ts';
import { hexAfter, loggedMode, loggedSegments, loggedTable, namedRegisters } from './logged-crash.ts';

const GURU = /(?:VCPU(\d+): )?Guru Meditation (-?\d+ \(\w+\))/;
const STATE = /\bcs ?=\{[\da-f]{4} base=/;
const DISASSEMBLY = /\bCPUM\d*: ?([\da-f]{4}):([\da-f]{8,16}) +(?:[\da-f]{2} )+ *([a-z][^\n]{0,100})/i;
const STATE_LENGTH = 8000;

export const looksLikeVirtualBoxLog = (text: string): boolean =>
  GURU.test(text) ||
  STATE.test(text) ||
  DISASSEMBLY.test(text) ||
  /^[\d:.]{12,15} (VirtualBox VM \d|Log opened )/m.test(text);

export function parseVirtualBoxLog(log: string): Capture {
  const guru = GURU.exec(log);
  const isTriple = /TRIPLE_FAULT|triple fault/i.test(log);
  if (guru && !isTriple)
    throw new InputError(
      `VirtualBox stopped with ${quoted(guru[2] ?? '')}, which is no triple fault. gdtlab reads only those`,
    );
  // The state at a power-off is that of a guest which has not crashed.
  if (!isTriple && !/GURU_MEDITATION|\{cpumguest/.test(log) && /Log opened|state at power off/.test(log))
    throw new InputError("VirtualBox's log shows no Guru Meditation");
  const rest = log.slice(guru?.index ?? 0);
  const own = rest.indexOf(`Guest CPUM (VCPU ${guru?.[1] ?? 0})`);
  const [dump = ''] = rest
    .slice(Math.max(0, own))
    .slice(0, own < 0 ? undefined : STATE_LENGTH)
    .split(/(?<!^)Guest CPUM|Hypervisor CPUM|Host CPUM/);
  // With several CPUs, each has its own line.
  const ofOthers = guru?.[1] === undefined ? undefined : new RegExp(`\\bCPUM(?!${guru[1]}:)\\d+:.*`, 'g');
  const [, , offset, instruction] = DISASSEMBLY.exec(ofOthers ? rest.replace(ofOthers, '') : rest) ?? [];
  const named = namedRegisters(dump);
  const segments = loggedSegments(dump, '\\b% *=\\{# base=# limit=# flags=#', 8);
  const flags = hexAfter(dump, '\\b[er]flags=#');
  const known: LoggedState = {
    ...named,
    ip: named.ip ?? (offset ? BigInt(`0x${offset}`) : undefined),
    segments,
    flags: flags === undefined ? (/ ei /.test(dump) ? FLAGS.IF : undefined) : Number(flags & 0xffff_ffffn),
    gdtr: loggedTable(dump, '\\bgdtr=#:#'),
    idtr: loggedTable(dump, '\\bidtr=#:#'),
  };
  const mode = loggedMode(known, /\brax=[\da-f]{16}/.test(dump) && ((segments.cs?.flags ?? CACHE.L) & CACHE.L) !== 0);
  const isLeftover = segments.cs?.base === BigInt(segments.cs?.selector ?? 0) << 4n && segments.cs.limit === 0xffff;
  const state = { ...known, mode, cpl: mode === 'real' || isLeftover ? 0 : segments.cs && segments.cs.selector & 3 };
  const base = mode === 'long' ? 0n : (segments.cs?.base ?? 0n);
  return {
    cpus: [],
    logged: {
      emulator: 'VirtualBox',
      reasons: [],
      instruction: instruction?.replace(/ *;.*/, '').trim(),
      address: state.ip === undefined ? undefined : base + state.ip,
      state,
    },
    unchecked: [
      { what: 'the first exception, and the contents of the tables', why: "VirtualBox's dump does not hold them" },
    ],
  };
}
