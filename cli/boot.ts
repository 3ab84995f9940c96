import { availableParallelism } from 'node:os';
import type { Command } from 'commander';
import type { BootOptions } from '../harness/boot/boot.ts';
import { count, examples, judgingFlags, machineFlags, type ReportFlags, tableFlags, typedQuads } from './options.ts';
import type { Run } from './output.ts';

export function bootCommand(program: Command, { signal }: Run): void {
  const command = program
    .command('boot')
    .description('boot tables; compare the live CPU with the bytes')
    .argument('<table...>', 'table files, - for standard input, or the quadwords of one table');
  machineFlags(tableFlags(command), '10')
    .option('--jobs <n>', 'emulators at once; by default the cores', count)
    .option('--no-probes', 'only boot and read back');
  judgingFlags(command)
    .addHelpText(
      'after',
      examples(
        'boot gdt.txt',
        'boot boot.asm --engine bochs',
        'boot kernel.elf --symbol gdt --html gdt.html',
        'boot 0 0x00af9a000000ffff 0x00cf92000000ffff',
      ),
    )
    .action(async (words: string[], flags: BootOptions & ReportFlags & { jobs?: number }) => {
      const [{ boot }, { setPoolSize }, { runBatch }] = await Promise.all([
        import('../harness/boot/boot.ts'),
        import('../harness/engines/pool.ts'),
        import('./batch.ts'),
      ]);
      const quads = typedQuads(words);
      const jobs = flags.jobs ?? availableParallelism();
      setPoolSize(jobs);
      await runBatch({
        command: 'boot',
        inputs: quads ? [words.join(' ')] : words,
        judge: (name) => boot(quads ?? name, { ...flags, name, signal }),
        flags,
        signal,
        jobs,
      });
    });
}
