// Running NASM, GRUB's and the other short-lived tools.

import { execaSync } from 'execa';
import { EnvironmentError } from '../errors/errors.ts';
import { startChild } from './child.ts';
import { withCauseIfFull } from './scratch.ts';
import { abortable } from './waiting.ts';

const MOST_OUTPUT = 1 << 16;

export interface ToolResult {
  readonly ok: boolean;
  readonly status?: number;
  readonly timedOut: boolean;
  readonly output: string;
}

export interface ToolOptions {
  readonly cwd: string;
  readonly seconds?: number;
  /** In bytes. A tool that prints more is ended. */
  readonly mostOutput?: number;
  readonly signal?: AbortSignal;
  readonly env?: Readonly<Record<string, string>>;
}

/** A command line that a shell would read back as these arguments. */
export function commandLine(file: string, args: readonly string[]): string {
  return [file, ...args]
    .map((word) => (/^[\w/.,:=@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`))
    .join(' ');
}

export class ProgramFailure extends EnvironmentError {
  constructor(
    override readonly cause: string,
    command: string,
    readonly output: string,
  ) {
    const said = output.trim().split('\n').slice(-12).join('\n    ').slice(-2000);
    super(`${cause}\n  command: ${command}${said && `\n  output:\n    ${said}`}`);
  }
}

export async function tryTool(
  file: string,
  args: readonly string[],
  { cwd, seconds = 60, signal, env, mostOutput = MOST_OUTPUT }: ToolOptions,
): Promise<ToolResult> {
  signal?.throwIfAborted();
  const child = startChild(file, args, {
    cwd,
    env: { ...env, TMPDIR: cwd },
    stdin: 'ignore',
    all: true,
    buffer: true,
    maxBuffer: mostOutput,
  });
  const { subprocess } = child;
  // execa's own time limit ends only the tool, and then waits for whatever else holds its pipes.
  const stop = (): void => {
    child.signal('SIGKILL');
    for (const stream of [subprocess.stdout, subprocess.stderr]) stream?.destroy();
  };
  let timedOut = false;
  const timer = setTimeout(() => {
    timedOut = true;
    stop();
  }, seconds * 1000);
  const { error, exitCode } = await abortable(signal, stop, () => child.ended).finally(() => clearTimeout(timer));
  const { failed, all } = await subprocess;
  return { ok: !failed && !timedOut, status: exitCode, timedOut, output: String(all ?? '') || (error?.message ?? '') };
}

export async function runTool(file: string, args: readonly string[], options: ToolOptions): Promise<string> {
  const { ok, timedOut, output } = await tryTool(file, args, options);
  const cause = `${file} ${timedOut ? 'did not finish in time' : 'failed'}`;
  if (!ok) throw withCauseIfFull(new ProgramFailure(cause, commandLine(file, args), output));
  return output;
}

/** All that a quick tool prints, for a caller that cannot wait. */
export function askTool(file: string, args: readonly string[], input = ''): string {
  const { stdout, stderr } = execaSync(file, args, {
    input,
    timeout: 60_000,
    maxBuffer: 1 << 28,
    reject: false,
    stripFinalNewline: false,
  });
  return `${stdout ?? ''}${stderr ?? ''}`;
}
