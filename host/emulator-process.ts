// An emulator's process and its scratch folder. It knows no protocol.

import type { Duplex } from 'node:stream';
import type { Options } from 'execa';
import type { EnvironmentError } from '../errors/errors.ts';
import { type Child, startChild } from './child.ts';
import { keepAlive } from './guardian.ts';
import { removeFolder, withCauseIfFull } from './scratch.ts';
import { Tail } from './tail.ts';
import { commandLine, ProgramFailure } from './tools.ts';
import { Changes } from './waiting.ts';

export interface Launch {
  readonly name: string;
  readonly file: string;
  readonly args: readonly string[];
  /** Its working folder, which is removed with it. */
  readonly folder: string;
  /** Where it runs, if not in that folder. */
  readonly cwd?: string;
  /** How many sockets it inherits, from descriptor 3 up. */
  readonly channels?: number;
  /** A descriptor of this process, which it gets after those. */
  readonly inherits?: number;
  readonly env?: Readonly<Record<string, string>>;
  /** Picks the reason for its end out of its output, where that is of no other use. */
  readonly lastWords?: (output: string) => string | undefined;
  /** Output which means that it cannot go on, though it stays alive. */
  readonly fatal?: { readonly pattern: RegExp; readonly cause: string };
}

export class EmulatorProcess {
  /** Standard output and standard error. */
  readonly output = new Tail(1 << 16);
  /** Notified on output, and failed once the process has ended. */
  readonly changes = new Changes();
  ended = false;
  /** Once it has ended, unless a signal did that. */
  status?: number;
  private readonly child: Child;
  readonly exited: Promise<void>;

  constructor(private readonly launch: Launch) {
    const { name, file, args, folder, cwd = folder, channels = 0, env, fatal } = launch;
    const stdio = [
      'pipe',
      'pipe',
      'pipe',
      ...new Array<'pipe'>(channels).fill('pipe'),
      ...(launch.inherits === undefined ? [] : [launch.inherits]),
    ] as const;
    // An emulator never ends by itself, so it starts only once the guardian knows of it. If this process is killed
    // before that, the shell reads the end of its pipe and gives up.
    const gate = stdio.length;
    this.child = startChild('/bin/sh', ['-c', `read _ <&${gate} && exec "$@" ${gate}<&-`, name, file, ...args], {
      cwd,
      stdio: [...stdio, 'pipe'] as Options['stdio'],
      env: { ...env, TMPDIR: folder },
    });
    this.channel(gate)?.end('\n');
    for (const stream of [this.child.subprocess.stdout, this.child.subprocess.stderr]) {
      stream?.on('data', (bytes: Buffer) => {
        this.output.add(bytes.toString('latin1'));
        if (fatal?.pattern.test(this.output.text)) this.changes.fail(this.error(fatal.cause));
        this.changes.notify();
      });
    }
    this.exited = this.child.ended.then(({ signal, exitCode, error }) => {
      this.ended = true;
      this.status = exitCode;
      const how = signal
        ? `was ended by ${signal}`
        : exitCode === undefined
          ? `could not start: ${error?.message}`
          : `exited with status ${exitCode}`;
      const reason = launch.lastWords?.(this.output.text);
      this.changes.fail(
        reason
          ? new ProgramFailure(`${name} ${how}: ${reason}`, commandLine(file, args), '')
          : this.error(`${name} ${how}`),
      );
    });
  }

  get pid(): number {
    return this.child.subprocess.pid ?? 0;
  }

  /** The socket behind one of its file descriptors. */
  channel(descriptor: number): Duplex {
    return (this.child.subprocess.stdio as unknown as Duplex[])[descriptor] as Duplex;
  }

  error(cause: string): EnvironmentError {
    return withCauseIfFull(
      new ProgramFailure(cause, commandLine(this.launch.file, this.launch.args), this.output.text),
    );
  }

  interrupt(): void {
    this.child.subprocess.kill('SIGINT');
  }

  /** An idle emulator must not keep Node from exiting. */
  hold(held: boolean): void {
    keepAlive(this.child.subprocess, held);
  }

  async close(): Promise<void> {
    this.hold(true);
    this.child.signal('SIGKILL');
    await this.exited;
    for (const stream of this.child.subprocess.stdio) stream?.destroy();
    removeFolder(this.launch.folder);
  }
}
