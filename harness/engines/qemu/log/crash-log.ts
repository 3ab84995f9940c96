// The end of QEMU's log, which tells of a triple fault or an abort. Every other exception is a delivery of log-stream.ts.

import type { Fault } from '../../../../capture/cpu-state.ts';
import { likeliestCpu } from '../../../../capture/history/likeliest-cpu.ts';
import { faultAt, parseAbort, parseEpisodes } from '../../../../capture/logs/qemu-log.ts';
import { Tail } from '../../../../host/tail.ts';
import type { Registers } from '../../../../x86/registers.ts';

export class CrashLog {
  private readonly tail = new Tail(1 << 16);

  add(text: string): void {
    this.tail.add(text);
  }

  /** What follows has nothing to do with what went before. */
  clear(): void {
    this.tail.clear();
  }

  get hasTripleFault(): boolean {
    return this.tail.text.includes('Triple fault');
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
    const first = episodes.findIndex(({ chain, triple }) => triple && chain.length > 1);
    const triple = first >= 0 ? first : episodes.findLastIndex(({ chain }) => chain.length > 1);
    const fallback = (all.find(({ halted }) => !halted) ?? all[0]) as Registers;
    const fault = faultAt(episodes, triple, 'triple-fault', fallback) ?? {
      end: 'triple-fault',
      cpu: 0,
      chain: [],
      registers: fallback,
    };
    return { ...fault, cpu: likeliestCpu(fault.registers, all) };
  }
}
