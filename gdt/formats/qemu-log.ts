// QEMU's `-d int,cpu_reset` log, and what it prints when it aborts.

import type { Capture } from '../capture.ts';
import { InputError } from '../errors.ts';
import type { Exception, Fault, Registers } from '../moment.ts';
import { isBenign, isProtectionFault, vectors } from '../vectors.ts';
import { parseAllRegisters, parseRegisters, REGISTERS_START } from './registers.ts';

/** An exception or an interrupt, with all that its delivery raised. */
export interface Episode {
  readonly chain: Exception[];
  /** The interrupt that came first, if one did. */
  readonly interrupt?: number;
  /** The state before the first delivery. Real mode logs none. */
  registers?: () => Registers;
  triple?: boolean;
}

const EVENT =
  /check_exception old: 0x([\da-f]{1,8}) new 0x([\da-f]{1,2})|: v=([\da-f]{2}) e=([\da-f]{4,8}) i=([01]) cpl=\d(.{0,200})|Triple fault/g;
const [NONE, DUMP_SIZE] = ['ffffffff', 3000];

export function looksLikeLog(text: string): boolean {
  return text.search(REGISTERS_START) >= 0 || /check_exception old:|^qemu: fatal:/m.test(text);
}

export function parseEpisodes(log: string): Episode[] {
  const episodes: Episode[] = [];
  // An exception is announced by one line and detailed by the next. An interrupt has only the second.
  let announced = false;
  for (const { 1: old, 2: raised, 3: vector, 4: code = '0', 5: software, 6: rest = '', index } of log.matchAll(EVENT)) {
    const current = episodes.at(-1);
    const registers = (): Registers => parseRegisters(log.slice(index, index + DUMP_SIZE).replace(/^.*\n/, ''));
    if (raised) {
      const exception = { vector: Number.parseInt(raised, 16) };
      if (old === NONE || !current || current.triple) episodes.push({ chain: [exception] });
      else if (current.chain.length < 8) current.chain.push(exception);
      announced = true;
    } else if (!vector) {
      if (current) current.triple = true;
    } else if (announced && current && software === '0') {
      const cr2 = /CR2=([\da-f]{1,16})/.exec(rest)?.[1];
      const exception = {
        vector: Number.parseInt(vector, 16),
        errorCode: Number.parseInt(code, 16),
        cr2: cr2 ? BigInt(`0x${cr2}`) : undefined,
      };
      // The exception that turned into a double fault keeps its vector, and has lost its error code.
      if (exception.vector === current.chain.at(-1)?.vector) current.chain.pop();
      current.chain.push(exception);
      current.registers ??= registers;
      announced = false;
    } else {
      episodes.push({ chain: [], interrupt: Number.parseInt(vector, 16), registers });
      announced = false;
    }
  }
  return episodes;
}

export const isDoubleFault = ({ chain }: Episode): boolean =>
  chain.some(({ vector }) => vector === vectors.doubleFault);

/**
 * The fault of the episode at `index`, traced to its first exception. QEMU logs an exception as a new one when it
 * follows an interrupt or a benign exception; that the CPU has not moved shows that the delivery raised it.
 */
export function faultAt(
  episodes: readonly Episode[],
  index: number,
  end: Fault['end'],
  fallback?: Registers,
): Fault | undefined {
  const episode = episodes[index];
  const registers = stateOf(episode) ?? fallback;
  if (!episode || !registers) return undefined;
  const before = episodes[index - 1];
  const earlier = stateOf(before);
  const first = before?.chain[0]?.vector;
  const benign = first === undefined || isBenign(first);
  const unmoved =
    earlier?.ip === registers.ip && earlier.general.rsp === registers.general.rsp && earlier.cpl === registers.cpl;
  const joined =
    before && benign && unmoved && first !== episode.chain[0]?.vector && episode.interrupt === undefined
      ? before
      : undefined;
  return {
    end,
    cpu: 0,
    registers,
    chain: [...(joined?.chain ?? []), ...episode.chain],
    interrupt: joined?.interrupt ?? episode.interrupt,
  };
}

export function stateOf(episode: Episode | undefined): Registers | undefined {
  try {
    return episode?.registers?.();
  } catch (error) {
    // A log may be cut off in the middle of a dump.
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** The fault behind `qemu: fatal: ...`, which QEMU prints for some guest mistakes in place of raising an exception. */
export function parseAbort(log: string): Fault | undefined {
  const fatal = /^qemu: fatal: (.{1,200})/m.exec(log);
  if (!fatal) return undefined;
  const registers = parseRegisters(log.slice(fatal.index));
  const episodes = parseEpisodes(log.slice(0, fatal.index));
  const last = faultAt(episodes, episodes.length - 1, 'abort', registers);
  return { end: 'abort', cpu: 0, chain: [], ...last, registers, engineSays: fatal[1]?.trim() };
}

/** As much of a Capture as a saved log or register dump holds. */
export function parseLog(log: string): Capture {
  const episodes = parseEpisodes(log);
  const aborted = parseAbort(log);
  if (!aborted && episodes.length === 0) {
    // `-d cpu_reset` prints the blank CPU at every start.
    if (/^CPU Reset/m.test(log)) throw new InputError('the log shows no exception; record it with -d int,cpu_reset');
    const all = parseAllRegisters(log);
    if (all.length === 0) throw new InputError('the log holds no register dump');
    const dumps = /CPU#1\b/.test(log) ? all : all.slice(-1);
    return { cpus: dumps.map((registers, index) => ({ index, registers })) };
  }
  const fault = aborted ?? crashOf(log, episodes);
  const registers = fault?.registers ?? stateOf(episodes.findLast(stateOf));
  if (!registers) throw new InputError('the log holds exceptions but no complete register dump');
  return { cpus: [{ index: 0, registers }], fault };
}

function crashOf(log: string, episodes: readonly Episode[]): Fault | undefined {
  // Without cpu_reset there is no "Triple fault" line, but an exception after the double fault is one.
  const triple = episodes.findIndex(
    (episode) => episode.triple || episode.chain.slice(0, -1).some(({ vector }) => vector === vectors.doubleFault),
  );
  if (triple >= 0) {
    const fault = faultAt(episodes, triple, 'triple-fault');
    if (fault) return fault;
    // Real mode logs no state with its exceptions. The dump of a reset is the nearest there is.
    const resets = parseAllRegisters(log);
    if (!resets.at(-1))
      throw new InputError(
        'the log shows a triple fault in real mode, but no registers; record it with -d int,cpu_reset',
      );
    const known = faultAt(episodes, triple, 'triple-fault', resets.at(-1));
    return known && { ...known, stateUnknown: true };
  }
  // A page fault is everyday work for a kernel, unless it is the last thing that happened.
  const serious = episodes.findLastIndex(({ chain }, index) =>
    chain.some(
      ({ vector }) => vector === vectors.doubleFault || isProtectionFault(vector) || index === episodes.length - 1,
    ),
  );
  return faultAt(episodes, serious, 'handler');
}
