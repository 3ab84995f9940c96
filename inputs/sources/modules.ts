// Rust and Zig, which find other files beside the source, and emit only what is used.

import { existsSync, mkdirSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { required } from '../../host/programs.ts';
import { type CompileFolder, type Complaint, isOwn, type Product, type Tool } from './compile-folder.ts';
import { isX86Linux, objectOf } from './objects.ts';
import { compilePruned } from './pruning.ts';
import { withStatements } from './statements.ts';

const RUST_FLAGS = '--edition 2021 --crate-type lib --emit obj --error-format short -A warnings'.split(' ');
const RUST_CODE = ['link-dead-code', 'panic=abort', 'relocation-model=static', 'codegen-units=1'].flatMap((flag) => [
  '-C',
  flag,
]);
const ZIG_FLAGS = '-target x86_64-freestanding -OReleaseSmall --cache-dir cache --global-cache-dir cache'.split(' ');
/** Zig parses its standard library first. */
const ZIG_SECONDS = 5;
const MOST_NEIGHBOURS = 2000;

export function readRust(compileFolder: CompileFolder): Promise<Product> {
  // Kernels use unstable features.
  const rustc = { name: 'rustc', path: required('rustc'), env: { RUSTC_BOOTSTRAP: '1' } };
  const constants = [...compileFolder.source.text.matchAll(/^(?:pub(?:\(\w+\))? )?const (\w+): ([^=]{1,200})=/gm)];
  const uses = constants
    .filter(
      ([, name = '', type = '']) =>
        !/^[ui](\d+|size)\b/.test(type) && isWanted(compileFolder, name, type.startsWith('[')),
    )
    .filter(([, name], index, all) => all.findIndex((other) => other[1] === name) === index)
    .map(
      ([, name, type = '']) =>
        `#[export_name = "${name}"] static GDTLAB_${name}: ${type.replace(/\s+/g, ' ')} = ${name};`,
    );
  const target = isX86Linux ? [] : ['--target', 'x86_64-unknown-none'];
  const settings = compileFolder.defines.flatMap(([name, value]) => [
    '--cfg',
    value === undefined ? name : `${name}=${JSON.stringify(value)}`,
  ]);
  return compile(compileFolder, rustc, 'rs', uses, [
    ...RUST_FLAGS,
    ...RUST_CODE,
    ...target,
    ...settings,
    '-o',
    'out.o',
  ]);
}

export function readZig(compileFolder: CompileFolder): Promise<Product> {
  const zig = { name: 'zig', path: required('zig'), seconds: ZIG_SECONDS };
  const declarations = [...compileFolder.source.text.matchAll(/^(?:pub )?(?:export )?(?:const|var) (\w+)(.*)/gm)];
  const uses = declarations
    .filter(
      ([, name = '', rest = '']) =>
        !/@import|\b(struct|enum|union)\b/.test(rest) && isWanted(compileFolder, name, rest.includes('[')),
    )
    .map(
      ([, name], index) =>
        `export const address_${index}: ?*const anyopaque = if (@TypeOf(${name}) == type or @TypeOf(${name}) == comptime_int) null else @ptrCast(&${name});`,
    );
  return compile(compileFolder, zig, 'zig', uses, ['build-obj', ...ZIG_FLAGS, '-femit-bin=out.o']);
}

const isWanted = ({ source }: CompileFolder, name: string, isArray: boolean): boolean =>
  isArray || name === source.symbol || /gdt/i.test(name);

/** `uses` are lines that make the compiler emit what may be the table. */
async function compile(
  compileFolder: CompileFolder,
  tool: Tool,
  extension: string,
  uses: string[],
  args: string[],
): Promise<Product> {
  const { text, path } = compileFolder.source;
  const [beside, folder, main] = [resolve(dirname(path)), join(compileFolder.cwd, 'src'), `source.${extension}`];
  mkdirSync(folder);
  const neighbours = readdirSync(beside, { withFileTypes: true })
    .filter((entry) => entry.name !== main && (entry.isDirectory() || entry.name.endsWith(`.${extension}`)))
    .slice(0, MOST_NEIGHBOURS);
  for (const { name } of neighbours) symlinkSync(join(beside, name), join(folder, name));
  // Zig opens every import, but raises this error only where the import is used.
  const orError = (whole: string, name: string): string =>
    /^(std|builtin)$/.test(name) || (!name.includes('..') && name.endsWith('.zig') && existsSync(join(folder, name)))
      ? whole
      : `@compileError("it needs ${name} from its project")`;
  const attempt = (part: string): Promise<Complaint[]> => {
    compileFolder.write(`src/${main}`, part.replace(/@import\("([^"\\\n]+)"\)/g, orError));
    return compileFolder.run(tool, [...args, `src/${main}`]);
  };
  const omission = await compilePruned(compileFolder, tool, `${text}\n${uses.join('\n')}\n`, async (part) => {
    const complaints = await attempt(part);
    if (complaints.every(({ file }) => isOwn(file))) return complaints;
    // A neighbour needs its project too. Without it, the error is at the line that names it.
    for (const { name } of neighbours) rmSync(join(folder, name), { force: true });
    return attempt(part);
  });
  const { binary } = objectOf(compileFolder, 'out.o');
  const labels = binary.labels.map((label) => ({ ...label, name: label.name.replace(/^source\./, '') }));
  return { readings: [withStatements({ ...binary, labels }, text)], omission };
}
