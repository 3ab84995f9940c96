import type { Command } from 'commander';
import type { RunOptions } from '../harness/run/run-command.ts';
import { EXIT, type Invocation, raiseExit } from './exit-status.ts';
import { examples, judgingFlags, kernelFlags, type ReportFlags, seconds } from './flags.ts';
import { protectReports } from './protect-files.ts';
import { print } from './stdout.ts';

export function runCommand(program: Command, { signal, rest }: Invocation): void {
  const command = program
    .command('run')
    .description("run your project's own command; audit each QEMU that it starts")
    .usage('[options] -- <command...>')
    .argument('[command...]', 'such as make qemu, cargo test, or a QEMU command line');
  kernelFlags(command)
    .optionsGroup('The machine:')
    .option('--keep-running', 'leave a guest that stays up to you, and report when it ends')
    .option('--engine <engine>', 'with qemu, Bochs does not run beside it')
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
      const [{ resultFrom, runCommand }, { runBatch }] = await Promise.all([
        import('../harness/run/run-command.ts'),
        import('./batch.ts'),
      ]);
      const { exitCode, outcomes } = await runCommand([...words, ...rest], {
        ...flags,
        signal,
        output: flags.json ? 'stderr' : 'stdout',
      });
      // The guest's last line may have no end.
      if (!flags.json) print('\n');
      const waiting = [...outcomes];
      const inputs = outcomes.map((outcome) => ('result' in outcome ? outcome.result : outcome).input);
      await runBatch({
        command: 'run',
        inputs,
        flags,
        signal,
        judge: async () => resultFrom(waiting.shift() as (typeof outcomes)[0]),
      });
      if (exitCode === 0) return;
      raiseExit(EXIT.failed);
      process.stderr.write(
        `gdtlab: the command itself failed, ${exitCode === null ? 'by a signal' : `with status ${exitCode}`}\n`,
      );
    });
}

/** `gdtlab stand-in FOLDER QEMU ARGUMENTS...` is what `run` puts on the PATH in QEMU's place. */
export async function standInCommand([folder = '', file = '', ...words]: readonly string[]): Promise<void> {
  const ending = new AbortController();
  for (const signal of ['SIGHUP', 'SIGINT', 'SIGTERM']) process.on(signal, () => ending.abort());
  // Whoever read the guest's output may have seen enough.
  process.stdout.on('error', () => ending.abort());
  process.exitCode = await (await import('../harness/run/stand-in.ts')).standIn(folder, file, words, ending.signal);
}
