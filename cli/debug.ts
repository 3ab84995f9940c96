import { type Command, Option } from 'commander';
import type { DebugOptions } from '../harness/debug/debug.ts';
import type { Invocation } from './exit-status.ts';
import { EXIT, raiseExit } from './exit-status.ts';
import { examples, guestFlags, repeated, SYMBOLS_HELP, seconds } from './flags.ts';
import { Progress } from './progress.ts';
import { print } from './stdout.ts';

export function debugCommand(program: Command, { signal, rest }: Invocation): void {
  const command = program
    .command('debug')
    .description('open gdb on a kernel, just before its fault or at the line that caused it')
    .usage('[options] <kernel> [-- QEMU arguments]')
    .argument('<kernel>', 'whatever check boots')
    .addOption(
      new Option(
        '--at <place>',
        "stop just before the fault (the default), or at the line of the report's arrow",
      ).choices(['fault', 'origin']),
    )
    .addOption(new Option('--until <symbol|address>', 'stop there instead').conflicts('at'))
    .option('--symbols <file>', SYMBOLS_HELP, repeated)
    .option('--ex <command>', 'a command for gdb to run first; may be repeated', repeated)
    .option('--timeout <seconds>', 'how long the guest may run before gdb opens; by default 30', seconds);
  guestFlags(command)
    .addHelpText(
      'after',
      `${examples('debug kernel.elf', 'debug os.iso --symbols kernel.elf --at origin')}\n\nIn gdb, the commands gdt, tss and idt show those tables.`,
    )
    .action(async (input: string, flags: DebugOptions) => {
      const { debug } = await import('../harness/debug/debug.ts');
      const progress = new Progress();
      const status = await debug(input, {
        ...flags,
        qemuArgs: rest,
        signal,
        onProgress: progress.ofKernel,
        say: (text) => {
          progress.clear();
          print(`${text}\n`);
        },
        // From here on Ctrl-C is gdb's, which is in the same process group.
        onGdb: () => process.removeAllListeners('SIGINT').on('SIGINT', () => {}),
      });
      raiseExit(status === 0 ? EXIT.passed : EXIT.environment);
    });
}
