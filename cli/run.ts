import type { Command } from 'commander';
import type { CheckOptions } from '../harness/check/options.ts';
import type { RunOptions } from '../harness/run/run-command.ts';
import type { Invocation } from './exit-status.ts';
import { examples, judgingFlags, kernelFlags, type ReportFlags, seconds } from './flags.ts';
import { Progress } from './progress.ts';
import { protectReports } from './protect-files.ts';

export function runCommand(program: Command, { signal, rest }: Invocation): void {
  const command = program
    .command('run')
    .description("run your project's own command; audit each QEMU that it starts")
    .usage('[options] -- <command...>')
    .argument('[command...]', 'such as make qemu, cargo test, or a QEMU command line');
  kernelFlags(command)
    .optionsGroup('The machine:')
    .option('--keep-running', 'leave a guest that stays up to you, and report when it crashes or ends')
    .option('--keep-status', "with no error of its own, gdtlab exits with the command's status")
    .option('--engine <engine>', 'with qemu, Bochs does not run after it')
    .option('--timeout <seconds>', 'for each QEMU; by default 30', seconds);
  judgingFlags(command)
    .addHelpText(
      'after',
      examples(
        'run -- make qemu',
        'run --snapshot gdt.snap -- make test',
        'run --symbols kernel.elf -- qemu-system-x86_64 -cdrom os.iso',
      ),
    )
    .action(async (words: string[], flags: RunOptions & ReportFlags & { expect?: string; symbols?: string[] }) => {
      protectReports([...(flags.symbols ?? []), flags.expect, flags.snapshot], flags);
      const [{ runCommand }, { RunReport }] = await Promise.all([
        import('../harness/run/run-command.ts'),
        import('./run-report.ts'),
      ]);
      const command = [...words, ...rest];
      const report = new RunReport(command, flags);
      const { onFailure, onNotice } = report;
      const progress = new Progress();
      // During the first run the terminal is the guest's.
      const onProgress: CheckOptions['onProgress'] = (seconds, serial, doing) =>
        doing && progress.ofKernel(seconds, serial, doing);
      const output = flags.json ? 'stderr' : 'stdout';
      const ended = await runCommand(command, { ...flags, signal, output, onFailure, onNotice, onProgress });
      progress.clear();
      await report.finish(ended, signal.aborted);
    });
}
