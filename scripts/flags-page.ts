// The reference of flags, from the same definitions as --help.

import { Command, type Option } from 'commander';
import { COMMANDS } from '../cli/commands.ts';

const program = new Command('gdtlab');
for (const load of COMMANDS.values()) (await load())(program, { signal: new AbortController().signal, rest: [] });

function meaningOf({ description, argChoices }: Option): string {
  return argChoices ? `${description}. One of ${argChoices.map((choice) => `\`${choice}\``).join(', ')}` : description;
}

/** A table for each group of --help. A flag that means the same in several commands stands once. */
export function flagTables(): string {
  const uses = program.commands.flatMap((command) =>
    command.options.map((option) => ({
      group: option.helpGroupHeading?.replace(/:$/, '') ?? 'Other flags',
      flag: `\`${option.flags.replaceAll('|', '\\|')}\``,
      meaning: meaningOf(option),
      command: command.name(),
    })),
  );
  return [...new Set(uses.map(({ group }) => group))]
    .map((group) => {
      const own = uses.filter((use) => use.group === group);
      const rows = own.map(({ flag, meaning }) => {
        const commands = own.filter((use) => use.flag === flag && use.meaning === meaning).map((use) => use.command);
        return `| ${flag} | ${commands.join(', ')} | ${meaning} |`;
      });
      return `## ${group}\n\n| flag | commands | meaning |\n|---|---|---|\n${[...new Set(rows)].join('\n')}\n`;
    })
    .join('\n');
}
