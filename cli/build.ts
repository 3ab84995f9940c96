import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { InputError } from '../errors/errors.ts';
import type { BuildOptions } from '../harness/tables/build.ts';
import { buildFormats } from '../harness/tables/build-formats.ts';
import { fileSource } from '../host/byte-source.ts';
import { writeWhole } from '../host/output-file.ts';
import { isElf } from '../inputs/elf.ts';
import { printable } from '../report/text.ts';
import type { Invocation } from './exit-status.ts';
import { count, examples, givenTable, type PresetFlag, tableFlags } from './flags.ts';
import { protectInputs, protectKind } from './protect-files.ts';
import { isTerminal, print } from './stdout.ts';

export function buildCommand(program: Command, { signal }: Invocation): void {
  const command = program
    .command('build')
    .description('write a table as source code, raw bytes or a bootable image')
    .argument('[table...]', 'a table file, - for standard input, or quadwords')
    .addOption(
      new Option('--format <format>', 'what to write; by default rom, or c with --setup').choices(buildFormats),
    )
    .option('--setup', 'add the TSS, and functions that load the table and enter ring 3')
    .option('--cpus <n>', 'with --setup, how many CPUs get a table and a TSS; by default 1', count)
    .option('-o, --output <file>', 'the file to write; by default standard output')
    .option('--keep <folder>', "also write the image's NASM source to this folder")
    .option('--json', 'with -o, say what was written as one line of JSON');
  tableFlags(command)
    .addHelpText(
      'after',
      examples(
        'build gdt.txt -o gdt.rom',
        'build gdt.txt --format disk -o gdt.img --keep stub',
        'build gdt.yaml --setup --format c -o gdt.c',
        'build --preset long --setup --format rust -o gdt.rs',
      ),
    )
    .action(async (words: string[], flags: BuildOptions & PresetFlag & { output?: string; json?: boolean }) => {
      const { output = '-', setup, format = setup ? 'c' : 'rom', json } = flags;
      const given = givenTable(words, flags);
      if (!given && words.length > 1) throw new InputError('build takes one table');
      if (flags.cpus !== undefined && !setup) throw new InputError('--cpus is for --setup');
      const binary = buildFormats.indexOf(format) < buildFormats.indexOf('nasm');
      if (output === '-' && (json || (binary && isTerminal(1)))) throw new InputError('name the file to write with -o');
      protectInputs(words, output);
      const input = given?.name ?? words.join(' ');
      const { build, recogniserOf } = await import('../harness/tables/build.ts');
      if (existsSync(output)) protectKind(output, ...(await recogniserOf(format)));
      const bytes = await build(given?.table ?? input, {
        ...flags,
        signal,
        onNotice: (text) => process.stderr.write(`gdtlab: ${printable(text)}.\n`),
      });
      if (output === '-') return print(bytes);
      writeWhole(output, bytes);
      const line = json
        ? JSON.stringify({ version: 1, input, ok: true, output, format, size: bytes.length })
        : `Wrote ${printable(output)} (${format}, ${bytes.length} bytes)`;
      print(`${line}\n`);
      if (!json && binary && format !== 'bin' && !given && input !== '-' && isElf(fileSource(input)))
        process.stderr.write(
          `gdtlab: this image holds only the table of ${printable(input)}. For the kernel itself, use gdtlab image.\n`,
        );
    });
}
