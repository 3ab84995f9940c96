import type { Command } from 'commander';
import { columns, printable } from '../report/text.ts';
import { EXIT, paint, raiseExit } from './exit-status.ts';
import { examples } from './flags.ts';
import { print } from './stdout.ts';

export function doctorCommand(program: Command): void {
  program
    .command('doctor')
    .description('test the installed programs, and say how to install the rest')
    .option('--json', 'print one line of JSON')
    .addHelpText('after', examples('doctor'))
    .action(async ({ json }: { json?: boolean }) => {
      const { tools, engines, kvm, install, ok } = await (await import('../harness/doctor/doctor.ts')).diagnose();
      if (!ok) raiseExit(EXIT.environment);
      if (json) return print(`${JSON.stringify({ version: 1, ok, tools, engines, kvm, install })}\n`);
      const { engineNames } = await import('../report/summary.ts');
      const rows = columns(
        tools.map(({ name, found, version, path, required, purpose }) => [
          name,
          purpose,
          printable(
            found ? (version ?? path ?? '') : `${path ? 'does not run' : 'missing'}${required ? '' : ' (optional)'}`,
          ),
        ]),
      );
      const marks = tools.map(({ found, required }) =>
        found ? paint()('green', '✓') : required ? paint()('red', '✗') : '-',
      );
      const lines = [
        ...rows.map((row, index) => `${marks[index]} ${row}`),
        '',
        ...engines.map(({ name, works, problem }) =>
          works
            ? `${paint()('green', '✓')} ${engineNames[name]} boots a table`
            : `- ${engineNames[name]} cannot be used: ${printable(problem ?? '')}`,
        ),
      ];
      print(`${lines.join('\n')}\n${install ? `\nInstall what is missing with:\n  ${install}\n` : ''}`);
    });
}
