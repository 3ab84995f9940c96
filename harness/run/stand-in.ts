// What `run` puts on the PATH in QEMU's place: a shell script that asks gdtlab for the command line, and then becomes
// QEMU. So the process id, the terminal, the descriptors, the signals and the exit status are QEMU's own.

import { closeSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync, writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { mkfifo, namedPipe, openPipe } from '../../host/pipe.ts';
import { isAlive, outputFileOf } from '../../host/process-info.ts';
import { commandLine } from '../../host/tools.ts';

export const QEMU_NAMES = ['qemu-system-x86_64', 'qemu-system-i386'];

/** The stand-in makes these along with its own, which takes it far less time than it would gdtlab. */
const SPARE_PIPES = ['pipe0', 'pipe1', 'pipe2'];

/** One start of QEMU, which waits for its answer. */
export interface Request {
  readonly pid: number;
  /** The real QEMU. */
  readonly file: string;
  readonly words: readonly string[];
  readonly cwd: string;
  readonly input: 'terminal' | 'pipe' | 'file';
  /** The path of its terminal. */
  readonly terminal: string;
  readonly hasDisplay: boolean;
  /** Where its standard output goes, if that is a file. */
  readonly outputFile?: string;
  /** Named pipes that may be moved elsewhere, until the answer. */
  readonly sparePipes: readonly string[];
  /** Has it run these lines of shell, and then QEMU with these arguments, or else with its own. Only the first call counts. */
  answer(words?: readonly string[], before?: readonly string[]): void;
}

export class StandIns {
  /** The folder to put first on the PATH. */
  readonly bin: string;
  private requests?: Socket;

  constructor(private readonly folder: string) {
    this.bin = join(folder, 'bin');
    mkdirSync(this.bin);
  }

  add(name: string, real: string): void {
    const quote = (word: string): string => commandLine(word, []);
    const [own, qemu] = [`${quote(this.folder)}/$$`, quote(real)];
    const script = [
      '#!/bin/sh',
      // A QEMU that starts after gdtlab has gone runs as it would without it.
      `${quote(mkfifo())} ${['ready', ...SPARE_PIPES].map((ending) => `${own}.${ending}`).join(' ')} 2>/dev/null || exec ${qemu} "$@"`,
      'if [ -t 0 ]; then set -- "terminal $(tty 2>/dev/null)" "$@"',
      'elif [ -p /dev/stdin ] || [ -S /dev/stdin ]; then set -- pipe "$@"',
      'else set -- file "$@"; fi',
      `printf '%s\\0' ${qemu} "$PWD" "$DISPLAY$WAYLAND_DISPLAY" "$@" >${own}.request`,
      'shift',
      // The pipe is open before gdtlab hears of it, so the answer cannot be lost.
      `{ echo $$ >${quote(this.folder)}/requests; read -r gdtlab_ready; } <>${own}.ready`,
      `. ${own}.answer`,
    ];
    writeFileSync(join(this.bin, name), `${script.join('\n')}\n`, { mode: 0o755 });
  }

  async listen(onRequest: (request: Request) => void): Promise<void> {
    let partial = '';
    this.requests = (await namedPipe(this.folder, 'requests')).on('data', (bytes: Buffer) => {
      const lines = (partial + bytes.toString()).split('\n');
      partial = lines.pop() ?? '';
      for (const line of lines) onRequest(this.requestOf(Number(line)));
    });
  }

  /** Whether a stand-in has started, and has yet to be heard or answered. */
  get isStarting(): boolean {
    return readdirSync(this.folder).some((name) => name.endsWith('.ready') && isAlive(Number.parseInt(name, 10)));
  }

  close(): void {
    this.requests?.destroy();
  }

  private requestOf(pid: number): Request {
    const path = (ending: string): string => join(this.folder, `${pid}.${ending}`);
    const [file = '', cwd = '', display, stdin = '', ...words] = readFileSync(path('request'), 'utf8')
      .split('\0')
      .slice(0, -1);
    const [input, terminal = ''] = stdin.split(' ') as [Request['input'], string?];
    let isAnswered = false;
    const answer: Request['answer'] = (given, before = []) => {
      if (isAnswered) return;
      isAnswered = true;
      const command = given ? commandLine(file, given) : `${commandLine(file, [])} "$@"`;
      writeFileSync(path('answer'), `${[...before, `exec ${command}`].join('\n')}\n`);
      const ready = openPipe(path('ready'));
      for (const ending of ['request', 'ready', ...SPARE_PIPES]) rmSync(path(ending), { force: true });
      writeSync(ready, '\n');
      closeSync(ready);
    };
    return {
      pid,
      file,
      words,
      cwd,
      input,
      terminal,
      sparePipes: SPARE_PIPES.map(path),
      outputFile: outputFileOf(pid),
      hasDisplay: Boolean(display) || process.platform === 'darwin',
      answer,
    };
  }
}
