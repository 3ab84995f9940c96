import type { Command } from 'commander';
import { diffJson } from '../harness/report/json.ts';
import { differencesText } from '../harness/report/terminal.ts';
import { diffTables } from '../harness/tables/diff.ts';
import { exactTableOf } from '../inputs/subject.ts';
import type { ReadOptions } from '../inputs/table-file.ts';
import { writeReports } from './batch.ts';
import { examples, type ReportFlags, readingFlags, reportFlags, typedQuads } from './options.ts';
import { EXIT, paint, type Run, raiseExit } from './output.ts';
import { protectReports } from './outputs.ts';
import { print } from './stdout.ts';

export function diffCommand(program: Command, { signal }: Run): void {
  const command = program
    .command('diff')
    .description('two tables, field by field')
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
        flags.html === undefined
          ? []
          : [(await import('../harness/report/html.ts')).diffHtml([a, b], tables, differences)];
      await writeReports('diff', flags, [{ name: `${a} and ${b}`, problem }], articles);
    });
}
