// Running NASM, GRUB's and the other short-lived tools.

import { spawnSync } from 'node:child_process';
import { EnvironmentError } from '../gdt/errors.ts';
import { kill, spawn } from './lifetime.ts';

const MOST_OUTPUT = 1 << 16;

export interface ToolResult {
  readonly ok: boolean;
  readonly timedOut: boolean;
  readonly output: string;
}

export interface ToolOptions {
  readonly cwd: string;
  readonly seconds?: number;
  readonly signal?: AbortSignal;
  readonly env?: Readonly<Record<string, string>>;
}

/** A command line that a shell would read back as these arguments. */
export function commandLine(file: string, args: readonly string[]): string {
  return [file, ...args]
    .map((word) => (/^[\w/.,:=@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`))
    .join(' ');
}

export function failure(cause: string, command: string, output: string): EnvironmentError {
  const said = output.trim().split('\n').slice(-12).join('\n    ').slice(-2000);
  return new EnvironmentError(`${cause}\n  command: ${command}${said && `\n  output:\n    ${said}`}`);
}

export async function tryTool(
  file: string,
  args: readonly string[],
  { cwd, seconds = 60, signal, env }: ToolOptions,
): Promise<ToolResult> {
  signal?.throwIfAborted();
  const child = spawn(file, args, {
    cwd,
    env: { ...env, TMPDIR: cwd },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let timedOut = false;
  const stop = (): void => kill(child);
  const said: Buffer[] = [];
  let size = 0;
  for (const stream of [child.stdout, child.stderr])
    stream?.on('data', (bytes: Buffer) => {
      if (size <= MOST_OUTPUT) said.push(bytes);
      size += bytes.length;
      if (size > MOST_OUTPUT) stop();
    });
  const timer = setTimeout(() => {
    timedOut = true;
    stop();
  }, seconds * 1000);
  signal?.addEventListener('abort', stop);
  const { exitCode, error } = await child.ended;
  clearTimeout(timer);
  signal?.removeEventListener('abort', stop);
  signal?.throwIfAborted();
  const output = Buffer.concat(said)
    .toString('utf8', 0, MOST_OUTPUT)
    .replace(/\r?\n$/, '');
  return { ok: exitCode === 0 && size <= MOST_OUTPUT, timedOut, output: output || (error?.message ?? '') };
}

export async function runTool(file: string, args: readonly string[], options: ToolOptions): Promise<string> {
  const { ok, timedOut, output } = await tryTool(file, args, options);
  if (!ok) throw failure(`${file} ${timedOut ? 'did not finish in time' : 'failed'}`, commandLine(file, args), output);
  return output;
}

/** All that a quick tool prints, for a caller that cannot wait. */
export function askTool(file: string, args: readonly string[], input = ''): string {
  const { stdout, stderr } = spawnSync(file, args, { input, encoding: 'utf8', timeout: 60_000, maxBuffer: 1 << 28 });
  return `${stdout ?? ''}${stderr ?? ''}`;
}
