// A table in source code. The language's own tool is the parser.

import { relative } from 'node:path';
import { briefly, EnvironmentError, InputError, LocatedError } from '../../errors/errors.ts';
import { withScratch } from '../../host/scratch.ts';
import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import { literalArrays } from '../../tables/formats/arrays.ts';
import type { SourceLanguage } from '../../tables/formats/recognise.ts';
import { fromBytes, type Table, type TableOptions } from '../../tables/table.ts';
import { listed } from '../../x86/describe.ts';
import { decode, isCode } from '../../x86/descriptor.ts';
import type { Binary } from '../locating/binary.ts';
import { BuiltAtRunTime, chooseTable, NoTable, RUN_IT, SeveralTables } from '../locating/choose.ts';
import { hasTableName, headOf, MOST_BYTES } from '../locating/shapes.ts';
import { readC, readCpp } from './c.ts';
import { CompileFolder, type Product, type Source, ToolError } from './compile-folder.ts';
import { readFasm } from './fasm.ts';
import { readGas } from './gas.ts';
import { literalBinary } from './literal-arrays.ts';
import { readRust, readZig } from './modules.ts';
import { readNasm } from './nasm.ts';
import { foldersHolding } from './project.ts';

const MOST_FOLDERS = 16;

type Options = TableOptions & { readonly symbol?: string };

const readers: Record<SourceLanguage, (compileFolder: CompileFolder) => Promise<Product>> = {
  nasm: readNasm,
  fasm: readFasm,
  gas: readGas,
  c: readC,
  'c++': readCpp,
  rust: readRust,
  zig: readZig,
};

/** `languages` are those that it may be in, likeliest first. */
export async function sourceTable(
  source: Source,
  languages: readonly SourceLanguage[],
  options: Options,
): Promise<Table> {
  let failure: ToolError | EnvironmentError | undefined;
  for (const language of languages) {
    try {
      return await tableOf(await productOf(source, language), options);
    } catch (error) {
      if (!(error instanceof ToolError || error instanceof EnvironmentError)) throw error;
      failure ??= error;
    }
  }
  const { arrays, unread } = literalArrays(source.text);
  const mayBeTable = unread.some(({ name = '' }) => (options.symbol ? name === options.symbol : hasTableName(name)));
  const literal =
    arrays.length > 0 && !mayBeTable
      ? await chooseTable(literalBinary(arrays, source.text), options).catch((error: Error) => {
          if (error instanceof NoTable && !(error instanceof BuiltAtRunTime)) return undefined;
          throw error;
        })
      : undefined;
  if (literal) return noted(literal, failure);
  if (failure instanceof EnvironmentError) throw failure;
  const advice = `If it needs its project, pass -I FOLDER and -D NAME=VALUE, or build it and use \`gdtlab explain FILE.o\`. ${RUN_IT}`;
  const { problem, line } = failure as ToolError;
  throw new LocatedError(`${problem}\n  ${advice}`, line);
}

/** An included file that is nowhere on the path is taken from the repository, if that has only one of its name. */
async function productOf(source: Source, language: SourceLanguage): Promise<Product> {
  const { include = [], path } = source;
  try {
    return await withScratch((cwd) => readers[language](new CompileFolder(cwd, source)));
  } catch (error) {
    if (!(error instanceof ToolError)) throw error;
    const folders = error.missing ? foldersHolding(error.missing, path) : [];
    const [folder, other] = folders;
    const choices = listed(folders.map((each) => `-I ${relative('.', each)}`));
    if (other) throw new ToolError(`${error.problem}. Choose its folder: ${choices}`, error.line);
    if (!folder || include.includes(folder) || include.length > MOST_FOLDERS) throw error;
    return productOf({ ...source, include: [...include, folder] }, language);
  }
}

function noted(table: Table, omission?: Error): Table {
  if (!omission) return table;
  const why = briefly(omission);
  const unchecked = [...(table.reading?.unchecked ?? []), { what: 'the rest of the file', why }];
  return { ...table, reading: { ...table.reading, unchecked } };
}

async function tableOf({ readings, ifTheyDiffer, areRivals, omission }: Product, options: Options): Promise<Table> {
  const settled = await Promise.allSettled(readings.map((binary) => tableIn(binary, options)));
  const tables = settled.flatMap((each) => (each.status === 'fulfilled' ? each.value : []));
  const sensible = areRivals ? tables.filter(isSensible) : [];
  const [table, ...others] = sensible.length > 0 ? sensible : tables;
  if (!table) {
    const { reason } = settled[0] as PromiseRejectedResult;
    if (ifTheyDiffer && !areRivals && reason instanceof NoTable && tablesDiffer(readings))
      throw new InputError(ifTheyDiffer);
    // What was left out may have been the table.
    throw omission && !(reason instanceof BuiltAtRunTime || reason instanceof SeveralTables) ? omission : reason;
  }
  const differ = others.some(
    ({ quads, limit }) => String(quads.slice(1)) !== String(table.quads.slice(1)) || limit !== table.limit,
  );
  if (ifTheyDiffer && (differ || (!areRivals && tables.length < readings.length))) throw new InputError(ifTheyDiffer);
  // An address that depends on an outside symbol is not known to be wrong.
  const isSure = areRivals || others.every(({ misdirection }) => misdirection?.cause === table.misdirection?.cause);
  return noted(isSure ? table : { ...table, misdirection: undefined }, omission);
}

/** A source with no label at all is the table. */
function tableIn(binary: Binary, options: Options): Table | Promise<Table> {
  if (binary.labels.length > 0 || options.symbol !== undefined || !binary.whole?.length)
    return chooseTable(binary, options);
  if (binary.code?.hasInstructions)
    throw new NoTable(
      `it holds only code and no table, so the table is built at run time or lies in another file. ${RUN_IT}`,
    );
  return fromBytes(binary.whole.subarray(0, MOST_BYTES + 8), options);
}

/** Whether the stand-in values reached the bytes at a label with a table's name. */
function tablesDiffer(readings: readonly Binary[]): boolean {
  const heads = readings.map((binary) =>
    String(binary.labels.filter(({ name }) => hasTableName(name)).map((label) => headOf(binary, label))),
  );
  return new Set(heads).size > 1;
}

const isSensible = ({ quads }: Table): boolean => quads.some((quad) => looksMeant(quad) && isCode(decode(quad)));
