// A user's NASM source. NASM assembles it, and its listing shows which labels LGDT names.

import { existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { InputError, lineError } from '../gdt/errors.ts';
import { bytesSource } from '../host/byte-source.ts';
import { withScratch } from '../host/lifetime.ts';
import { required } from '../host/programs.ts';
import { type ToolResult, tryTool } from '../host/tools.ts';
import { type Binary, elfBinary } from './binary.ts';
import { Elf } from './elf.ts';
import type { Clues } from './static-table.ts';
import type { Named } from './symbols.ts';

export const NASM_LIMITS = { seconds: 1, megabytes: 16 } as const;

// A source can ask NASM for any amount of memory and disk. The time counts CPU seconds, so a busy machine is no cause.
const LIMITED = `ulimit -t ${NASM_LIMITS.seconds}; ulimit -f ${NASM_LIMITS.megabytes * 2048}; ulimit -v 1048576 2>/dev/null; exec "$0" "$@"`;
const WALL_SECONDS = 5;
const BOOT_ADDRESS = 0x7c00n;

/** `folder` is where its %include files are. */
export function assembleSource(
  text: string,
  folder: string,
  signal?: AbortSignal,
): Promise<{ binary: Binary; clues: Clues }> {
  const nasm = required('nasm');
  return withScratch(async (cwd) => {
    writeFileSync(join(cwd, 'source.asm'), text);
    symlinkSync(resolve(folder), join(cwd, 'beside'));
    symlinkSync(process.cwd(), join(cwd, 'current'));
    const run = async (...args: string[]): Promise<ToolResult> => {
      const result = await tryTool(
        '/bin/sh',
        ['-c', LIMITED, nasm, '-w-all', '-I', 'beside/', '-I', 'current/', ...args, 'source.asm'],
        { cwd, seconds: WALL_SECONDS, signal },
      );
      if (result.ok || /:\d+: (error|fatal)/.test(result.output)) return result;
      throw new InputError(
        `NASM did not finish within its limits of ${NASM_LIMITS.seconds} s and ${NASM_LIMITS.megabytes} MiB of output${result.output.includes('nasm:') ? `: ${result.output.trim().slice(0, 200)}` : ''}`,
      );
    };
    const read = (name: string): Buffer =>
      existsSync(join(cwd, name)) ? readFileSync(join(cwd, name)) : Buffer.alloc(0);
    const failures: string[] = [];
    const linked = /^\s*\[?\s*(extern|global)\b/im.test(text) && !/^\s*\[?\s*org\b/im.test(text);
    for (const format of linked ? ['elf32', 'elf64'] : ['bin', 'elf32', 'elf64']) {
      const { ok, output } = await run(
        '-f',
        format,
        ...(format === 'bin' ? ['--before', '[map all out.map]'] : []),
        '-o',
        'out',
      );
      failures.push(output);
      if (!ok) continue;
      const bytes = read('out');
      const binary =
        format === 'bin' ? flatBinary(bytes, read('out.map').toString()) : elfBinary(new Elf(bytesSource(bytes)));
      // With macros and includes expanded, every LGDT is plain to see.
      const expanded = (await run('-f', format, '-E', '-o', 'expanded')).ok ? read('expanded').toString() : text;
      const unplaced =
        format === 'bin' &&
        bytes[510] === 0x55 &&
        bytes[511] === 0xaa &&
        binary.symbols.every(({ address }) => address < bytes.length + 1);
      return {
        binary,
        clues: { ...cluesIn(expanded, binary.symbols), loadAddress: unplaced ? BOOT_ADDRESS : undefined },
      };
    }
    throw sourceError(failures);
  });
}

/** The first error of the output format that came nearest to working. */
function sourceError(outputs: readonly string[]): InputError {
  const [best = ''] = outputs.toSorted((a, b) => a.split('\n').length - b.split('\n').length);
  const [, file = '', line, message = best] = /^(.*?):(\d+): (?:error|fatal): (.*)/m.exec(best) ?? [];
  return file === 'source.asm'
    ? lineError(Number(line), `NASM says: ${message}`)
    : new InputError(`NASM says: ${file.replace(/^(beside|current)\//, '')}:${line}: ${message}`);
}

function flatBinary(bytes: Uint8Array, map: string): Binary {
  const origin = BigInt(`0x${/Program origin -+\s+([\dA-F]+)/.exec(map)?.[1] ?? 0}`);
  const labels = [...map.matchAll(/^ *([\dA-F]+) +([\dA-F]+) +(\S+)$/gm)].map(([, real, virtual, name = '']) => ({
    name,
    address: BigInt(`0x${virtual}`),
    offset: BigInt(`0x${real}`) - origin,
    size: 0,
  }));
  const read = (address: bigint, length: number): Uint8Array => {
    const label = labels.find((each) => each.address === address);
    const offset = Number(label?.offset ?? address - origin);
    return offset < 0 ? new Uint8Array() : bytes.subarray(offset, offset + length);
  };
  return { symbols: labels, read, unlinked: [] };
}

function cluesIn(source: string, symbols: readonly Named[]): Clues {
  const operands: Named[] = [];
  const labels = new Map(symbols.map((symbol) => [symbol.name, symbol]));
  let scope = '';
  for (const line of source.split('\n')) {
    const label = /^\s*([A-Za-z_][\w.$@]*)/.exec(line)?.[1] ?? '';
    if (labels.has(label)) scope = label;
    const words = /\blgdt\b[^[]{0,40}\[(.*)\]/i.exec(line)?.[1]?.match(/[\w.$@]+/g) ?? [];
    const operand = words.map((word) => labels.get(word.startsWith('.') ? scope + word : word)).find(Boolean);
    if (operand) operands.push(operand);
  }
  const stores = [
    ...source.matchAll(/^\s*(?:\S+:\s*)?(?:mov|add|or)\s+(?:\w+\s*)?\[([^\]\n]{1,200})\]\s*,/gim),
  ].flatMap(([, place = '']) => place.match(/[\w.$@]+/g) ?? []);
  const near = (word: string, { address }: Named): boolean =>
    symbols.some(
      (each) =>
        (each.name === word || (word.startsWith('.') && each.name.endsWith(word))) &&
        each.address >= address &&
        each.address < address + 6n,
    );
  return { operands, isPatched: (operand) => stores.some((word) => near(word, operand)) };
}
