import { type Command, Option } from 'commander';
import { InputError } from '../errors/errors.ts';
import type { CheckOptions } from '../harness/check/options.ts';
import type { Invocation } from './exit-status.ts';
import { examples, guestFlags, judgingFlags, kernelFlags, machineFlags, type ReportFlags } from './flags.ts';
import { protectReports } from './protect-files.ts';

const BOOTING = [
  'until',
  'untilSerial',
  'after',
  'append',
  'initrd',
  'smp',
  'memory',
  'firmware',
  'engine',
  'accel',
  'allowFault',
  'prove',
  'successCode',
  'failOn',
  'table',
  'loadAddress',
];

export function checkCommand(program: Command, { signal, rest }: Invocation): void {
  const command = program
    .command('check')
    .description('boot a kernel, check its tables, and explain a crash')
    .usage('[options] <kernel> [-- QEMU arguments]')
    .argument('[kernel]', 'Multiboot, Linux, PVH, a UEFI application, a CD, a disk or a ROM');
  guestFlags(kernelFlags(command)).addOption(
    new Option('--attach <socket>', 'check a QEMU that is already running, through its QMP socket').conflicts(BOOTING),
  );
  judgingFlags(machineFlags(command, { timeout: 30, engine: 'QEMU, and then Bochs where it can check more' }))
    .addHelpText(
      'after',
      examples(
        'check kernel.elf',
        'check os.iso --symbols kernel.elf --until kmain',
        'check kernel.elf --snapshot gdt.snap --update',
        'check kernel.elf --smp 2 -- -cpu max',
      ),
    )
    .action(
      async (
        given: string | undefined,
        flags: CheckOptions &
          ReportFlags & { attach?: string; expect?: string; table?: string; symbols?: string[]; initrd?: string[] },
      ) => {
        // A kernel whose name starts with a dash comes first after the --.
        const named = flags.attach ?? given;
        const [input, ...qemuArgs] = named === undefined ? rest : [named, ...rest];
        if (input === undefined) throw new InputError('name a kernel, or a running QEMU with --attach');
        if (flags.attach !== undefined && (given !== undefined || qemuArgs.length > 0))
          throw new InputError(
            "--attach takes neither a kernel nor QEMU arguments; name the kernel's ELF file with --symbols",
          );
        protectReports(
          [...(flags.symbols ?? []), ...(flags.initrd ?? []), flags.expect, flags.snapshot, flags.table],
          flags,
        );
        const [{ check }, { attach }, { runBatch }] = await Promise.all([
          import('../harness/check/check.ts'),
          import('../harness/check/attach.ts'),
          import('./batch.ts'),
        ]);
        await runBatch({
          command: 'check',
          inputs: [input],
          flags,
          signal,
          judge: (name, progress) => {
            return flags.attach === undefined
              ? check(name, { ...flags, qemuArgs, signal, onProgress: progress.ofKernel })
              : attach(name, { ...flags, symbols: flags.symbols?.at(-1), signal });
          },
        });
      },
    );
}
