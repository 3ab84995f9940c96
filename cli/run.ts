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
    .description('run your own command, and check each kernel that it boots in QEMU')
    .usage('[options] -- <command...>')
    .argument('[command...]', 'such as make qemu, cargo test, or a QEMU command line');
  kernelFlags(command)
    .optionsGroup('The machine:')
    .option('--keep-running', 'never end the guest, and report when it crashes or ends by itself')
    .option('--keep-status', "exit with the command's status, unless gdtlab has found an error")
    .option('--engine <engine>', 'give qemu to leave out the second run on Bochs')
    .option('--timeout <seconds>', 'how long each guest may run; by default 30', seconds);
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
