// The flags that several commands share.

import { existsSync } from 'node:fs';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { InputError, quoted } from '../errors/errors.ts';
import { hexDigits } from '../tables/formats/literals.ts';
import { inputFormats } from '../tables/formats/recognise.ts';
import { presets } from '../tables/presets.ts';
import type { Table } from '../tables/table.ts';
import { parseNumber } from '../x86/numbers.ts';

export interface ReportFlags {
  readonly json?: boolean;
  readonly junit?: string;
  readonly html?: string;
  readonly verbose?: boolean;
}

function big(text: string): bigint {
  const value = parseNumber(text);
  if (value === undefined) throw new InvalidArgumentError('It must be a number, such as 64 or 0x40.');
  return value;
}

export function count(text: string): number {
  if (big(text) < 1n || big(text) > 1n << 32n) throw new InvalidArgumentError('It must be at least 1.');
  return Number(big(text));
}

export function seconds(text: string): number {
  if (!/^(\d+\.?\d*|\.\d+)$/.test(text)) throw new InvalidArgumentError('It must be a number of seconds, such as 2.5.');
  return Number(text);
}

export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];

export const SYMBOLS_HELP =
  "the kernel's ELF file, if gdtlab does not find it; give a boot loader's first, if you want its lines too";

export function readingFlags(command: Command): Command {
  return command
    .optionsGroup('Reading a table:')
    .addOption(
      new Option('--mode <mode>', 'the mode that the table is for; by default long if a code segment has L=1').choices([
        'protected',
        'long',
      ]),
    )
    .option('--symbol <name>', "the table's name in an ELF file or a source file")
    .option('-D, --define <name=value>', 'define a macro for a source file; may be repeated', repeated)
    .option('-I, --include <folder>', "where a source's included files are; may be repeated", repeated)
    .addOption(
      new Option('--input-format <format>', "the file's format; by default its contents decide").choices(inputFormats),
    )
    .option('--base <address>', "the GDTR's base; by default a free address", big)
    .option('--limit <n>', "the GDTR's limit; by default the size minus 1", (text) => Number(big(text)))
    .option('--clear-busy', "clear each TSS's busy bit, which a dump of a running system has set");
}

export function tableFlags(command: Command): Command {
  command.addOption(
    new Option('--preset <name>', 'a ready table with ring 3 and a TSS, in place of a file').choices([
      'long',
      'flat32',
    ]),
  );
  readingFlags(command).optionsGroup('Roles (a selector, a name or "none"; by default inferred):');
  const roles = {
    code: 'kernel code',
    data: 'kernel data and stack',
    tss: 'the TSS that LTR loads',
    ldt: 'the LDT that LLDT loads',
    'user-code': 'ring 3 code',
    'user-data': 'ring 3 data and stack',
  };
  for (const [flag, meaning] of Object.entries(roles)) command.option(`--${flag} <selector>`, meaning);
  return command;
}

export function kernelFlags(command: Command): Command {
  return command
    .optionsGroup('When to stop (by default when the kernel crashes, halts or is idle):')
    .option('--until <symbol|address>', 'stop there; Rust and C++ names may be written as kernel::gdt::init')
    .option('--until-serial <text>', 'stop when the first serial port shows this text')
    .option('--after <seconds>', 'stop after so many seconds, which are added to the time-out', seconds)
    .optionsGroup('Finding the cause:')
    .option('--symbols <file>', SYMBOLS_HELP, repeated)
    .option(
      '--allow-fault <symbol>',
      'accept exceptions in this function, or at this address; may be repeated',
      repeated,
    )
    .option('--no-history', 'record no events, and check only the last state; this is quicker')
    .option('--no-origin', 'do not run a failing kernel again to trace its bad value')
    .option('--prove', 'try each fix in a second run, and say whether it helped')
    .optionsGroup("The kernel's own result:")
    .option('--success-code <status>', 'pass only if the run ends with this exit status, such as 33', (text) =>
      Number(big(text)),
    )
    .option('--fail-on <pattern>', 'fail if this regular expression matches on a serial port, port 0xe9 or the screen')
    .optionsGroup('Regression checks:')
    .option('--snapshot <file>', 'compare with a snapshot')
    .option('--update', 'write the snapshot instead of comparing with it')
    .option('--expect <table>', 'compare with a table file');
}

export function payloadFlags(command: Command): Command {
  return command
    .option('--append <text>', "the kernel's command line")
    .option('--initrd <file>', 'an initial RAM disk or a module; may be repeated', repeated)
    .option('--table <file>', "for a program with no boot code: gdtlab's stub loads this table and calls it")
    .option('--load-address <address>', 'where a flat program is linked; by default 0x100000', big);
}

export function guestFlags(command: Command): Command {
  return payloadFlags(command.optionsGroup('The guest:'))
    .option('--smp <n>', 'the number of CPUs; by default 1', count)
    .option('--memory <mib>', "the guest's RAM in MiB; by default 256", count)
    .addOption(
      new Option('--firmware <firmware>', 'by default bios, or uefi for an image that boots no other way').choices([
        'bios',
        'uefi',
      ]),
    );
}

export function machineFlags(command: Command, defaults: { timeout: number; engine: string }): Command {
  return command
    .optionsGroup('The machine:')
    .addOption(
      new Option('--engine <engine>', `the emulator; by default ${defaults.engine}`).choices(['qemu', 'bochs']),
    )
    .addOption(
      new Option('--accel <accelerator>', "QEMU's accelerator; by default tcg, its software CPU").choices([
        'tcg',
        'kvm',
      ]),
    )
    .option('--timeout <seconds>', `how long the guest may run; by default ${defaults.timeout}`, seconds);
}

export function reportFlags(command: Command): Command {
  return command
    .optionsGroup('Reports:')
    .option('--json', 'print one line of JSON for each input, and nothing else')
    .option('--junit <file>', 'write JUnit XML, with one test case for each input')
    .option('--html <file>', 'write the report as one page, with bit diagrams');
}

export function judgingFlags(command: Command): Command {
  return reportFlags(command)
    .option('-v, --verbose', 'show notes, all of a long table, and the whole history')
    .option('--strict', 'fail on warnings too')
    .option('--ignore <rule>', 'turn a rule off; may be repeated', (rule, earlier: string[] = []) => [
      ...earlier,
      ...rule.split(','),
    ]);
}

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  gdtlab ${line}`).join('\n')}`;
}

/** The quadwords, if the arguments are quadwords and not files. */
export function typedQuads(words: readonly string[]): bigint[] | undefined {
  const tokens = words.flatMap((word) => word.split(/[\s,]+/)).filter(Boolean);
  const typed = (token: string): boolean => /^(0x[\w`]*|0+|[\da-f_`]{12,}h?)$/i.test(token);
  if (tokens.length === 0 || !tokens.every(typed) || words.some((word) => existsSync(word))) return undefined;
  return tokens.map((token) => {
    const digits = hexDigits(token);
    if (digits === undefined || BigInt(`0x${digits}`) >> 64n)
      throw new InputError(`${quoted(token)} is not a quadword: that has up to 16 hexadecimal digits`);
    return BigInt(`0x${digits}`);
  });
}

export interface PresetFlag {
  readonly preset?: 'long' | 'flat32';
}

/** The table that the command line itself gives, as a preset or as quadwords. Nothing if it names files. */
export function givenTable(
  words: readonly string[],
  { preset }: PresetFlag,
): { name: string; table: Table | bigint[] } | undefined {
  if (preset && words.length > 0) throw new InputError('give a table or --preset, and not both');
  if (preset) return { name: `preset ${preset}`, table: presets[preset]() };
  if (words.length === 0)
    throw new InputError('missing required argument: name a table, or start with --preset long or --preset flat32');
  const quads = typedQuads(words);
  return quads && { name: words.join(' '), table: quads };
}
