import { printable } from '../report/text.ts';
import { isTerminal } from './stdout.ts';

const INTERVAL_MS = 100;

/** One line on standard error that rewrites itself. Off a terminal it shows nothing. */
export class Progress {
  private readonly isSeen = isTerminal(2);
  private shown = false;
  private last = 0;

  show(text: () => string): void {
    if (!this.isSeen || (this.shown && performance.now() - this.last < INTERVAL_MS)) return;
    process.stderr.write(`\r${printable(text()).slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
    this.shown = true;
    this.last = performance.now();
  }

  /** As a kernel's `onProgress`. */
  readonly ofKernel = (seconds: number, serial: string, doing = 'booting'): void =>
    this.show(() => `${doing}, ${seconds.toFixed(1)} s  ${serial.trimEnd().split('\n').at(-1)}`);

  clear(): void {
    if (this.shown) process.stderr.write('\r\x1b[K');
    this.shown = false;
  }
}

export function bar(done: number, total: number): string {
  const filled = Math.round((30 * done) / total);
  return `${'█'.repeat(filled)}${'░'.repeat(30 - filled)} ${done}/${total}`;
}
