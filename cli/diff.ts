import type { Command } from 'commander';
import { diffTables } from '../harness/tables/diff.ts';
import type { ReadOptions } from '../inputs/table-file.ts';
import { exactTableOf } from '../inputs/table-input.ts';
import { diffJson } from '../report/json.ts';
import { differencesText } from '../report/terminal.ts';
import { writeReports } from './batch.ts';
import { EXIT, type Invocation, paint, raiseExit } from './exit-status.ts';
import { examples, type ReportFlags, readingFlags, reportFlags, typedQuads } from './flags.ts';
import { protectReports } from './protect-files.ts';
import { print } from './stdout.ts';

export function diffCommand(program: Command, { signal }: Invocation): void {
  const command = program
    .command('diff')
    .description('compare two tables, field by field')
    .argument('<a>', 'a table file, or quadwords with commas between them')
    .argument('<b>', 'the same');
  reportFlags(readingFlags(command))
    .addHelpText('after', examples('diff old.txt new.txt', 'diff gdt.yaml kernel.elf --symbol gdt --html diff.html'))
    .action(async (a: string, b: string, flags: ReadOptions & ReportFlags) => {
      protectReports([a, b], flags);
      const read = (word: string): ReturnType<typeof exactTableOf> =>
        exactTableOf(typedQuads([word]) ?? word, { ...flags, signal });
      const tables = [await read(a), await read(b)] as const;
      const differences = diffTables(...tables);
      if (differences.length > 0) raiseExit(EXIT.failed);
      print(
        flags.json
          ? `${JSON.stringify(diffJson(a, b, differences))}\n`
          : differencesText(a, b, differences, { paint: paint() }),
      );
      const problem =
        differences.length > 0
          ? ({ kind: 'failure', message: 'the tables differ', text: differencesText(a, b, differences) } as const)
          : undefined;
      const articles =
        flags.html === undefined ? [] : [(await import('../report/html.ts')).diffHtml([a, b], tables, differences)];
      await writeReports('diff', flags, [{ name: `${a} and ${b}`, problem }], articles);
    });
}
