// A scratch folder in which an assembler or a compiler reads a user's source, within limits. Nothing that it makes is run.

import { existsSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { InputError, LocatedError, quoted } from '../../errors/errors.ts';
import { tryTool } from '../../host/tools.ts';
import type { Binary } from '../locating/binary.ts';

/** CPU seconds, so that a busy machine is no cause. */
export const TOOL_LIMITS = { seconds: 1, megabytes: 16 } as const;
const WALL_FACTOR = 5;

export interface Source {
  readonly text: string;
  /** "-" for standard input. */
  readonly path: string;
  readonly define?: readonly string[];
  readonly include?: readonly string[];
  readonly symbol?: string;
  readonly mode?: string;
  readonly signal?: AbortSignal;
}

/** What a tool made of a source. */
export interface Product {
  /** Several where the source leaves something open. */
  readonly readings: readonly Binary[];
  /** What to say if their tables differ. */
  readonly ifTheyDiffer?: string;
  /** Whether one of them may simply be wrong, so that the one with a sensible table counts. */
  readonly areRivals?: boolean;
  /** The error of a part that was left out. */
  readonly omission?: ToolError;
}

export interface Complaint {
  readonly file: string;
  readonly line: number;
  readonly message: string;
}

/** A tool's own words on a source that it does not take. */
export class ToolError extends LocatedError {
  constructor(
    problem: string,
    line?: number,
    private readonly said = '',
  ) {
    super(problem, line);
  }

  /** The included file that it did not find. */
  get missing(): string | undefined {
    const [, ...names] =
      /(\S+): No such file|'(\S+)' file not found|include file [`'](\S+)'|can't open (\S+) for/.exec(
        this.said.replace(/': No such.*/, "'"),
      ) ?? [];
    return names.find(Boolean);
  }
}

export interface Tool {
  readonly name: string;
  readonly path: string;
  readonly seconds?: number;
  readonly env?: Readonly<Record<string, string>>;
}

export class CompileFolder {
  /** Links to the folders in which included files are looked for. A user's path never becomes an option. */
  readonly folders: readonly string[];
  readonly defines: readonly (readonly [name: string, value?: string])[];
  private readonly places: readonly string[];

  constructor(
    readonly cwd: string,
    readonly source: Source,
  ) {
    const { path, include = [], define = [] } = source;
    for (const folder of include)
      if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory())
        throw new InputError(`-I ${quoted(folder)}: there is no such folder`);
    this.defines = define.map((text) => {
      const [, name, value] = /^([A-Za-z_][\w.]*)(?:=(.*))?$/.exec(text) ?? [];
      if (!name) throw new InputError(`-D takes NAME or NAME=VALUE, not ${quoted(text)}`);
      return [name, value];
    });
    const beside = resolve(dirname(path));
    this.places = [...new Set([beside, ...include.map((each) => resolve(each)), process.cwd()])];
    this.folders = this.places.map((_, index) => `folder${index}`);
    for (const [index, place] of this.places.entries()) symlinkSync(place, join(cwd, `folder${index}`));
  }

  write(name: string, contents: string): void {
    writeFileSync(join(this.cwd, name), contents);
  }

  read(name: string): Buffer {
    return existsSync(join(this.cwd, name)) ? readFileSync(join(this.cwd, name)) : Buffer.alloc(0);
  }

  /** The tool's errors; none if it succeeded. */
  async run(
    { name, path, seconds = TOOL_LIMITS.seconds, env = {} }: Tool,
    args: readonly string[],
  ): Promise<Complaint[]> {
    // A source can ask for any amount of time, memory and disk.
    const limits = `ulimit -t ${seconds}; ulimit -f ${TOOL_LIMITS.megabytes * 2048}; ulimit -d 1048576 2>/dev/null; exec "$0" "$@"`;
    const { ok, timedOut, output } = await tryTool('/bin/sh', ['-c', limits, path, ...args], {
      cwd: this.cwd,
      seconds: WALL_FACTOR * seconds,
      signal: this.source.signal,
      env: { LC_ALL: 'C', ...env },
    });
    const complaints = ok ? [] : complaintsIn(output);
    if (ok || complaints.length > 0) return complaints;
    const said = output.split('\n').find((line) => /error|fatal|nasm:/i.test(line));
    if (timedOut || !said || /limit|signal|memory|too large|alloc/i.test(output))
      throw new InputError(
        `${name} did not finish within its limits of ${seconds} s and ${TOOL_LIMITS.megabytes} MiB of output`,
      );
    return [{ file: '', line: 0, message: said.trim().slice(0, 300) }];
  }

  error(tool: Tool, [{ file = '', line = 0, message = '' } = {}]: readonly Partial<Complaint>[]): ToolError {
    const real = (text: string): string =>
      text.replace(/\bfolder(\d+)\//g, (_, index: string) =>
        join(relative('.', this.places[Number(index)] ?? ''), '/').replace(/^\/$/, ''),
      );
    const where = isOwn(file) || !file ? '' : `${real(file)}:${line}: `;
    const text = `${tool.name} says: ${where}${real(message)}`;
    return new ToolError(text, isOwn(file) ? line : undefined, real(message));
  }
}

export const isOwn = (file: string): boolean => /^(\.\/|src\/)?source\.\w+$/.test(file);

function complaintsIn(output: string): Complaint[] {
  const usual = /^(.{1,500}?):(\d+):(?:\d+:)? (?:fatal error|error(?:\[\w+\])?|fatal): (.*)/gim;
  const fasm = /^(.{1,500}?) \[(\d+)\][^\n]*\n(?:.*\n){0,40}?error: (.*)/gm;
  return [...output.matchAll(usual), ...output.matchAll(fasm)].map(([, file = '', line, message = '']) => ({
    file,
    line: Number(line),
    message: message.slice(0, 300).replace(/\.$/, ''),
  }));
}
