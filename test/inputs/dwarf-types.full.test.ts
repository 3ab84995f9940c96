import { join } from 'node:path';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { openElf } from '../../inputs/elf.ts';
import { DwarfTypes } from '../../inputs/symbols/dwarf-types.ts';
import { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { file, scratch } from '../support.ts';

test.for(['-m32', '-m64'])("clang's DW_OP_addrx gives a variable its structure, with %s", async (width) => {
  const sources = ['first', 'second'].map((name) =>
    file(`${name}.c`, `int ${name}_pad[5] = {1}; struct ${name} { short limit; int base; } ${name} = {1, 2};`),
  );
  const path = join(scratch(), 'program');
  execaSync('clang', [width, '-gdwarf-5', '-nostdlib', '-static', '-Wl,-e,0', ...sources, '-o', path]);
  const symbolMap = new SymbolMap(openElf(path), path);
  const { address } = symbolMap.labels.find(({ name }) => name === 'second');
  expect((await DwarfTypes.read(symbolMap)).structureAt(address)?.name).toContain('second');
});
