// The end of QEMU's exception log, and the faults that it shows.

import type { Fault } from '../../../capture/cpu-state.ts';
import { likeliestCpu } from '../../../capture/history/likeliest-cpu.ts';
import type { Episode } from '../../../capture/logs/qemu-log.ts';
import { faultAt, parseAbort, parseEpisodes, stateOf } from '../../../capture/logs/qemu-log.ts';
import { Tail } from '../../../host/tail.ts';
import type { Registers } from '../../../x86/registers.ts';
import { NestedExceptions } from './nested-exceptions.ts';

/** So many like exceptions in a row are no accident. */
const LOOP = 24;

export class ExceptionLog {
  private readonly tail = new Tail(1 << 16, 'check_exception');
  private nesting = new NestedExceptions();

  add(text: string): void {
    this.tail.add(text);
    this.nesting.add(text);
  }

  /** What follows has nothing to do with what went before. */
  clear(): void {
    this.tail.clear();
    this.nesting = new NestedExceptions();
  }

  get hasTripleFault(): boolean {
    return this.tail.text.includes('Triple fault');
  }

  get firstNested(): Fault | undefined {
    return this.nesting.first;
  }

  /** The fault that made QEMU abort, which it tells in the log and on standard error. */
  abort(standardError: string): Fault | undefined {
    const { text } = this.tail;
    return parseAbort(
      /^qemu: fatal: /m.test(standardError) ? `${text.split('qemu: fatal')[0]}\n${standardError}` : text,
    );
  }

  /** `all` are the CPUs now. */
  tripleFault(all: readonly Registers[]): Fault {
    const episodes = parseEpisodes(this.tail.text);
    // With several CPUs the log mixes their lines, and does not say whose they are.
    const triple = episodes.findLastIndex(({ chain }) => chain.length > 1);
    const fallback = (all.find(({ halted }) => !halted) ?? all[0]) as Registers;
    const fault = faultAt(episodes, triple, 'triple-fault', fallback) ?? {
      end: 'triple-fault',
      cpu: 0,
      chain: [],
      registers: fallback,
    };
    return { ...fault, cpu: likeliestCpu(fault.registers, all) };
  }

  isLooping(): boolean {
    const episodes = parseEpisodes(this.tail.text)
      .slice(-LOOP - 1, -1)
      .filter(({ chain }) => chain.length > 0);
    const key = (episode: Episode): string => {
      const state = stateOf(episode);
      return `${episode.chain[0]?.vector} ${episode.chain[0]?.cr2} ${state?.ip} ${Object.values(state?.general ?? {})}`;
    };
    return episodes.length >= LOOP - 4 && episodes.every((episode) => key(episode) === key(episodes[0] as Episode));
  }

  exceptions(all: readonly Registers[]): Fault[] {
    const episodes = parseEpisodes(this.tail.marked);
    return episodes.flatMap((episode, index) => {
      const fault = episode.chain.length > 0 ? faultAt(episodes, index, 'handler') : undefined;
      return fault ? { ...fault, cpu: likeliestCpu(fault.registers, all) } : [];
    });
  }
}
