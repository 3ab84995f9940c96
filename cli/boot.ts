import { availableParallelism } from 'node:os';
import type { Command } from 'commander';
import type { BootOptions } from '../harness/boot/boot.ts';
import type { Invocation } from './exit-status.ts';
import {
  count,
  examples,
  givenTable,
  judgingFlags,
  machineFlags,
  type PresetFlag,
  type ReportFlags,
  tableFlags,
} from './flags.ts';

const LONG_BATCH = 50;

/** Node 20's optimising compiler would take a quarter of a batch's CPU time, and not win it back. */
async function tuneCompiler(): Promise<void> {
  if (!process.versions.node.startsWith('20.')) return;
  const { setFlagsFromString } = await import('node:v8');
  for (const flag of ['--no-turbo-inlining', '--interrupt-budget=400000', '--no-parallel-scavenge'])
    setFlagsFromString(flag);
}

export function bootCommand(program: Command, { signal }: Invocation): void {
  const command = program
    .command('boot')
    .description('boot a table, and check that the CPU holds what it says')
    .argument('[table...]', 'table files, - for standard input, or the quadwords of one table');
  machineFlags(tableFlags(command), { timeout: 10, engine: 'qemu' })
    .option(
      '--jobs <n>',
      'how many emulators run at once; by default one for each core, and 2 more for 50 tables or more',
      count,
    )
    .option('--no-probes', 'boot the table, but do not try each selector in each ring');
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
    .action(async (words: string[], flags: BootOptions & ReportFlags & PresetFlag & { jobs?: number }) => {
      const [{ boot }, { setPoolSize }, { runBatch }] = await Promise.all([
        import('../harness/boot/boot.ts'),
        import('../harness/engines/pool.ts'),
        import('./batch.ts'),
      ]);
      const given = givenTable(words, flags);
      const isLong = !given && words.length >= LONG_BATCH;
      // The spare ones keep the cores busy while the others wait for this process.
      const jobs = flags.jobs ?? availableParallelism() + (isLong ? 2 : 0);
      if (isLong) await tuneCompiler();
      setPoolSize(jobs);
      await runBatch({
        command: 'boot',
        inputs: given ? [given.name] : words,
        judge: (name) => boot(given?.table ?? name, { ...flags, name, signal }),
        flags,
        signal,
        jobs,
      });
    });
}
