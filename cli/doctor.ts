import type { Command } from 'commander';
import { columns, printable } from '../harness/report/text.ts';
import { examples } from './options.ts';
import { EXIT, paint, raiseExit } from './output.ts';

export function doctorCommand(program: Command): void {
  program
    .command('doctor')
    .description('what is installed, and the command that installs the rest')
    .option('--json', 'one line of JSON')
    .addHelpText('after', examples('doctor'))
    .action(async ({ json }: { json?: boolean }) => {
      const { tools, kvm, install, ok } = await (await import('../harness/engines/doctor.ts')).diagnose();
      if (!ok) raiseExit(EXIT.environment);
      if (json) return void process.stdout.write(`${JSON.stringify({ version: 1, ok, tools, kvm, install })}\n`);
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
        `${kvm ? paint()('green', '✓') : '-'} KVM is ${kvm ? '' : 'not '}available, for --accel kvm`,
      ];
      process.stdout.write(`${lines.join('\n')}\n${install ? `\nInstall what is missing with:\n  ${install}\n` : ''}`);
    });
}
