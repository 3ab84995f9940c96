// A table as a bootable image, as raw bytes or as source code.

import { InputError, inFile, quoted } from '../../gdt/errors.ts';
import { tableSource } from '../../gdt/formats/source.ts';
import { tableBytes } from '../../gdt/table.ts';
import { fileError } from '../../host/byte-source.ts';
import { assemble, writeSources } from '../../host/nasm.ts';
import { containers, stubSources } from '../../images/stub/containers.ts';
import { type SubjectOptions, subjectOf, type TableInput } from '../../inputs/subject.ts';
import { imageOf } from '../boot/boot.ts';
import { type BuildFormat, buildFormats } from './build-formats.ts';

export interface BuildOptions extends SubjectOptions {
  /** By default a ROM. */
  readonly format?: BuildFormat;
  /** A folder for the NASM source of a ROM, a disk or a Multiboot file. */
  readonly keep?: string;
}

export async function build(input: TableInput, options: BuildOptions = {}): Promise<Uint8Array> {
  const { format = 'rom', keep, signal } = options;
  if (!buildFormats.includes(format))
    throw new InputError(`the format is one of ${buildFormats.join(', ')}, not ${quoted(String(format))}`);
  const subject = await subjectOf(input, options);
  if (format !== 'rom' && format !== 'disk' && format !== 'multiboot') {
    if (keep !== undefined)
      throw new InputError(`--keep is for the formats that NASM assembles: ${containers.join(', ')}`);
    try {
      return format === 'bin' ? tableBytes(subject.table) : Buffer.from(tableSource(subject.table, format));
    } catch (error) {
      throw inFile(subject.name, error);
    }
  }
  const sources = stubSources(await imageOf(subject), subject.table);
  try {
    if (keep !== undefined) writeSources(keep, `${format}.asm`, sources);
  } catch (error) {
    throw fileError('write to', keep ?? '', error);
  }
  return (await assemble(`${format}.asm`, sources, signal)).bytes;
}
