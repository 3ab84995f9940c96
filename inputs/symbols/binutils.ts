import { resolve } from 'node:path';
import { findCommand, locate } from '../../host/programs.ts';
import { tryTool } from '../../host/tools.ts';
import type { Elf } from '../elf.ts';
import type { SymbolMap } from './symbol-map.ts';

const MOST_OUTPUT = 32 << 20;

/** Empty where the file has no debug information, or the tool is not installed. */
export async function askBinutils(
  { debugFile: { elf, path } }: SymbolMap,
  name: 'addr2line' | 'nm' | 'objdump' | 'readelf',
  args: (elf: string) => string[],
  signal?: AbortSignal,
): Promise<string> {
  const hasLines = elf?.hasSection(name === 'readelf' ? /^\.z?debug_line$/ : /^\.(z?debug_line|stab)$/);
  const tool = elf && hasLines && (name === 'addr2line' ? addr2lineFor(elf) : findCommand(name));
  if (!tool || path === undefined) return '';
  return (
    await tryTool(tool, args(resolve(path)), {
      cwd: process.cwd(),
      seconds: 20,
      signal,
      mostOutput: MOST_OUTPUT,
      env: { LC_ALL: 'C' },
    })
  ).output;
}

/** GNU's reads no .dwo file, so with split DWARF it does not know which calls were inlined. */
function addr2lineFor(elf: Elf): string | undefined {
  const isSplit = elf.hasSection(/^\.debug_addr$/) && elf.sectionBytes(/^\.debug_str$/).includes('.dwo\0');
  return (isSplit && findCommand('llvm-addr2line')) || locate('addr2line');
}
