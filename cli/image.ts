import { type Command, Option } from 'commander';
import { InputError } from '../errors/errors.ts';
import type { ImageOptions } from '../harness/image/image.ts';
import { writeWhole } from '../host/output-file.ts';
import { printable } from '../report/text.ts';
import type { Invocation } from './exit-status.ts';
import { examples, payloadFlags } from './flags.ts';
import { protectInputs, protectKind } from './protect-files.ts';
import { isTerminal, print } from './stdout.ts';

export function imageCommand(program: Command, { signal }: Invocation): void {
  const command = program
    .command('image')
    .description('put a kernel, or a program with a table, on a CD or a disk image')
    .argument('<kernel>', 'Multiboot, Linux or a UEFI application; with --table, an ELF or flat program')
    .requiredOption('-o, --output <file>', 'the image to write, or - for standard output')
    .addOption(
      new Option('--format <format>', 'by default disk if the name ends in .img, .raw or .hdd, and else iso').choices([
        'iso',
        'disk',
      ]),
    )
    .option('--json', 'say what was written as one line of JSON');
  payloadFlags(command)
    .addHelpText(
      'after',
      examples(
        'image kernel.elf -o os.iso',
        'image bzImage --initrd initrd --append console=ttyS0 -o os.img',
        'image main.elf --table gdt.yaml -o os.img',
      ),
    )
    .action(
      async (
        input: string,
        flags: ImageOptions & { output: string; table?: string; initrd?: string[]; json?: boolean },
      ) => {
        const { output, table, initrd = [], format = /\.(img|raw|hdd)$/i.test(output) ? 'disk' : 'iso' } = flags;
        const { image, isOwnImage } = await import('../harness/image/image.ts');
        if (output === '-') {
          if (flags.json || isTerminal(1)) throw new InputError('name the file to write with -o');
          return print(await image(input, { ...flags, format, signal }));
        }
        protectInputs([input, table, ...initrd], output);
        protectKind(output, 'an image that gdtlab made', isOwnImage);
        const bytes = await image(input, { ...flags, format, signal });
        writeWhole(output, bytes);
        const line = flags.json
          ? JSON.stringify({ version: 1, input, ok: true, output, format, size: bytes.length })
          : `Wrote ${printable(output)} (${format}, ${bytes.length} bytes)`;
        print(`${line}\n`);
      },
    );
}
