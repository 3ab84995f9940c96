// The ELF files that may be a kernel's: those in the project's folder, and those on its CD or disk.

import { type Dirent, readdirSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { InputError } from '../../errors/errors.ts';
import { type ByteSource, fileSource } from '../../host/byte-source.ts';
import { scratchFolder } from '../../host/scratch.ts';
import { hex } from '../../x86/numbers.ts';
import { Elf, isElf, SECTION } from '../elf.ts';

export interface Candidate {
  readonly elf: Elf;
  /** What a report calls it. */
  readonly name: string;
  /** For one inside an image, this writes a copy. */
  readonly path: () => string;
}

const [MOST_FILES, MOST_DEPTH, MOST_IMAGE] = [20_000, 6, 1 << 30];
const SKIPPED_FOLDER = /^(\..*|node_modules|incremental)$/;
const SKIPPED_FILE = /\.([achdosS]|cc|cpp|hpp|asm|inc|rs|rlib|rmeta|zig|md|txt|json|[jt]s|py|html|png)$/;
const [SECTOR, CHUNK] = [512, 1 << 22];

export function* candidatesFor(image: string, folder: string): Generator<Candidate> {
  for (const path of filesIn(folder)) {
    const elf = programIn(() => fileSource(path));
    if (elf) yield { elf, name: relative('', path), path: () => path };
  }
  if (image) yield* inImage(image);
}

/** Nearer files come first, so that the limit cuts off only what lies deep in a large tree. */
function filesIn(root: string): string[] {
  const files: string[] = [];
  let folders = [root];
  for (let depth = 0; depth < MOST_DEPTH && files.length < MOST_FILES; depth++) {
    const entries = folders
      .slice(0, MOST_FILES / 10)
      .flatMap((folder) => entriesIn(folder).map((entry) => ({ entry, path: join(folder, entry.name) })));
    for (const { entry, path } of entries) if (entry.isFile() && !SKIPPED_FILE.test(entry.name)) files.push(path);
    folders = entries.flatMap(({ entry, path }) =>
      entry.isDirectory() && !SKIPPED_FOLDER.test(entry.name) ? path : [],
    );
  }
  return files.slice(0, MOST_FILES);
}

function entriesIn(folder: string): Dirent[] {
  try {
    return readdirSync(folder, { withFileTypes: true });
  } catch {
    // A folder that cannot be read holds nothing for us.
    return [];
  }
}

/** A file on a CD lies in one piece and starts at a sector, and on a fresh FAT volume as a rule too. */
function* inImage(image: string): Generator<Candidate> {
  const whole = fileSource(image);
  for (let from = 0; from < Math.min(whole.size, MOST_IMAGE); from += CHUNK) {
    const chunk = whole.read(from, CHUNK);
    for (let at = from === 0 ? SECTOR : 0; at + 4 <= chunk.length; at += SECTOR) {
      if (chunk.toString('latin1', at, at + 4) !== '\x7fELF') continue;
      const start = from + at;
      const source: ByteSource = {
        size: whole.size - start,
        read: (offset, length) => whole.read(start + offset, length),
      };
      const elf = programIn(() => source);
      if (elf)
        yield {
          elf,
          name: `the ELF file at byte ${hex(start)} of ${relative('', image)}`,
          path: () => copyOf(elf, source),
        };
    }
  }
}

/** Binutils and gdb need a file. It goes with the process's other scratch files. */
function copyOf(elf: Elf, source: ByteSource): string {
  const [[, , , , , headersAt = 0n, , , , , headerSize = 0n, count = 0n] = []] = elf.records(
    16,
    1,
    '224www4222222',
    'header',
  );
  const ends = elf.sections.flatMap(({ type, offset, size }) => (type === SECTION.noBits ? [] : offset + size));
  const path = join(scratchFolder(), 'kernel.elf');
  writeFileSync(path, source.read(0, Math.max(Number(headersAt + headerSize * count), ...ends)));
  return path;
}

/** A linked x86 program with symbols that needs no dynamic loader. */
function programIn(open: () => ByteSource): Elf | undefined {
  try {
    const source = open();
    const elf = isElf(source) ? new Elf(source) : undefined;
    const isProgram = elf && elf.kind !== 'object' && !elf.hasSection(/^\.interp$/);
    return isProgram && elf.hasSection(/^\.(symtab|gnu_debuglink)$/) ? elf : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}
