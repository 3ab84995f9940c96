import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { rules } from '../diagnosis/all-rules.ts';
import { checkRuleIds } from '../diagnosis/judge.ts';
import { type ExplainOptions, explain, explainDescriptor } from '../harness/tables/explain.ts';
import { descriptorText } from '../report/terminal.ts';
import { columns, wrapped } from '../report/text.ts';
import { decode } from '../x86/descriptor.ts';
import { runBatch } from './batch.ts';
import type { Invocation } from './exit-status.ts';
import {
  examples,
  givenTable,
  judgingFlags,
  type PresetFlag,
  type ReportFlags,
  tableFlags,
  typedQuads,
} from './flags.ts';
import { print } from './stdout.ts';

export function explainCommand(program: Command, { signal }: Invocation): void {
  const command = program
    .command('explain')
    .description("decode and check a table, a descriptor or an emulator's log, without booting")
    .argument('[input...]', 'files, - for standard input, quadwords, a rule, or "rules"');
  judgingFlags(
    tableFlags(command)
      .optionsGroup('Reading a log:')
      .option('--symbols <file>', "the kernel's ELF file, to name the log's addresses"),
  )
    .addHelpText(
      'after',
      examples(
        'explain 0x00af9a000000ffff',
        'explain boot.asm',
        'explain qemu.log --symbols kernel.elf',
        'explain tss-already-busy',
      ),
    )
    .action(async (words: string[], flags: ExplainOptions & ReportFlags & PresetFlag) => {
      const given = givenTable(words, flags);
      const quads = typedQuads(words);
      const [first = ''] = words;
      if (!quads && words.length === 1 && /^(rules|[a-z]+(-[a-z\d]+)+)$/.test(first) && !existsSync(first))
        return printRules(first, flags);
      const single =
        quads && (quads.length === 1 || (quads.length === 2 && decode(quads[0] ?? 0n, flags.mode ?? 'long').wide));
      await runBatch({
        command: 'explain',
        inputs: given ? [given.name] : words,
        judge: async (name) =>
          single
            ? explainDescriptor(quads, { ...flags, name })
            : explain(given?.table ?? name, { ...flags, name, signal }),
        text: single ? descriptorText : undefined,
        flags,
        signal,
      });
    });
}

function printRules(id: string, { json }: ReportFlags): void {
  if (id !== 'rules') checkRuleIds([id]);
  const chosen = rules.filter((rule) => id === 'rules' || rule.id === id);
  const lines = json
    ? chosen.map(({ id: rule, severity, summary, explanation }) =>
        JSON.stringify({ version: 1, rule, severity, summary, explanation }),
      )
    : id === 'rules'
      ? columns(chosen.map((rule) => [rule.id, rule.severity, rule.summary]))
      : chosen.flatMap(({ severity, summary, explanation }) => [
          `${id} (${severity}): ${summary}`,
          '',
          ...wrapped(explanation, 84),
        ]);
  print(`${lines.join('\n')}\n`);
}
