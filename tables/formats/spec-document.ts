// Reads a JSON or YAML spec into checked data, and knows the line of each part.

import {
  CST,
  isAlias,
  isMap,
  isNode,
  isScalar,
  Lexer,
  LineCounter,
  parseDocument,
  type Scalar,
  visit,
  type YAMLMap,
} from 'yaml';
import type * as z from 'zod/mini';
import { InputError, lineError, quoted } from '../../errors/errors.ts';
import { didYouMean } from '../../errors/suggest.ts';
import { entryShapes, roleShape, SPEC_VERSION, type Spec, specSchema, specShape } from './spec-schema.ts';

export const SPEC_LIMITS = { bytes: 2 << 20, nesting: 16, aliases: 100, tokens: 300_000 } as const;

const WORDS = ['kind', 'mode', 'granularity'];
const FLAGS = 'present avl readable conforming accessed writable expandDown busy'.split(' ');

export type Path = readonly PropertyKey[];

export interface SpecDocument {
  readonly spec: Spec;
  readonly errorAt: (path: Path, message: string, key?: string) => InputError;
}

export function readSpecDocument(source: string): SpecDocument {
  // Neither a Markdown fence nor a comment line of JSON is YAML.
  const text = source.replace(/^[ \t]*(?:```|\/\/).*/gm, '');
  checkSize(text);
  const lineCounter = new LineCounter();
  const lineAt = (offset = 0): number => lineCounter.linePos(offset).line;
  const document = parseDocument(text, {
    lineCounter,
    intAsBigInt: true,
    prettyErrors: false,
    merge: true,
    logLevel: 'error',
    // The parser's own check takes quadratic time.
    uniqueKeys: false,
  });
  const [syntax] = document.errors;
  if (syntax) throw lineError(lineAt(syntax.pos[0]), syntax.message);
  visit(document, (_, node) => {
    const twice = isMap(node) ? repeatedKey(node) : undefined;
    if (twice) throw lineError(lineAt(twice.range?.[0]), `the key ${quoted(String(twice.value))} stands twice`);
    if (!isScalar(node) || typeof node.value !== 'bigint') return;
    if (/^0\d*[1-9]/.test(node.source ?? ''))
      throw lineError(
        lineAt(node.range?.[0]),
        `${node.source} may be decimal, octal or hexadecimal; write 0x before it, or drop the zeros`,
      );
    // As a string, a large number keeps every digit.
    node.value = node.value <= Number.MAX_SAFE_INTEGER ? Number(node.value) : String(node.value);
  });
  const errorAt: SpecDocument['errorAt'] = (path, message, key) => {
    const nodes = path.map((_, index) => document.getIn(path.slice(0, index + 1), true));
    const deepest = [document.contents, ...nodes].findLast(isNode);
    const holder = isAlias(deepest) ? deepest.resolve(document) : deepest;
    const named = isMap(holder)
      ? holder.items.find((pair) => isScalar(pair.key) && String(pair.key.value) === key)?.key
      : undefined;
    const where = path
      .map((part) => (typeof part === 'number' ? `[${part}]` : `.${String(part)}`))
      .join('')
      .slice(1);
    return lineError(lineAt((isNode(named) ? named : deepest)?.range?.[0]), where ? `${where}: ${message}` : message);
  };
  const data = plainData(() => document.toJS({ maxAliasCount: SPEC_LIMITS.aliases }));
  const version = valueAt(data, ['version']);
  if (typeof version === 'number' && version > SPEC_VERSION)
    throw errorAt(['version'], `format ${version} needs a newer gdtlab; this one reads format ${SPEC_VERSION}`);
  const result = validated(data);
  if (result.success) return { spec: result.data, errorAt };
  const { issues } = result.error;
  const issue = (issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0]) as z.core.$ZodIssue;
  throw errorAt(issue.path, describe(issue, data), issue.code === 'unrecognized_keys' ? issue.keys[0] : undefined);
}

function repeatedKey({ items }: YAMLMap): Scalar | undefined {
  const seen = new Set<string>();
  return items
    .map(({ key }) => key)
    .filter(isScalar)
    .find(({ value }) => seen.size === seen.add(String(value)).size);
}

/** The YAML parser recurses and is slow, so its quick lexer measures the text first. */
function checkSize(text: string): void {
  if (text.length > SPEC_LIMITS.bytes) throw new InputError(`a spec may have at most ${SPEC_LIMITS.bytes >> 20} MiB`);
  const tooDeep = new InputError(`a spec may nest at most ${SPEC_LIMITS.nesting} levels deep`);
  if (/^(?: {200}| *(?:[-?] +){17})/m.test(text)) throw tooDeep;
  let [depth, tokens, aliases] = [0, 0, 0];
  for (const token of new Lexer().lex(text)) {
    if (token !== CST.SCALAR && token.trim() && ++tokens > SPEC_LIMITS.tokens)
      throw new InputError(`a spec may have at most ${SPEC_LIMITS.tokens} keys, values and punctuation marks`);
    if (token[0] === '*' && ++aliases > SPEC_LIMITS.aliases)
      throw new InputError(`a spec may use aliases at most ${SPEC_LIMITS.aliases} times`);
    if (token === ']' || token === '}') depth--;
    if ((token === '[' || token === '{') && ++depth > SPEC_LIMITS.nesting) throw tooDeep;
  }
}

/** A word of the format may be in any letter case. YAML reads `kind: null` as no value. */
function plainValue(key: string, value: unknown): unknown {
  if (key === 'kind' && value === null) return 'null';
  if (typeof value !== 'string') return value;
  if (FLAGS.includes(key) && /^(true|false)$/i.test(value) && value !== value.toLowerCase()) return /^t/i.test(value);
  return WORDS.includes(key) ? value.toLowerCase() : value;
}

function plainData(convert: () => unknown): unknown {
  try {
    return JSON.parse(JSON.stringify(convert() ?? {}, plainValue));
  } catch (error) {
    throw new InputError(
      `the spec's aliases cannot be expanded (at most ${SPEC_LIMITS.aliases} uses, and no loops): ${(error as Error).message.split('\n')[0]}`,
    );
  }
}

function validated(data: unknown): ReturnType<typeof specSchema.safeParse> {
  try {
    return specSchema.safeParse(data);
  } catch (error) {
    // Zod passes all the mistakes of a list as the arguments of one call.
    throw error instanceof RangeError ? new InputError('it has too many mistakes to be a table spec') : error;
  }
}

function valueAt(data: unknown, path: Path): unknown {
  return path.reduce((value, key) => (value as Record<PropertyKey, unknown> | null | undefined)?.[key], data);
}

function describe(issue: z.core.$ZodIssue, data: unknown): string {
  const value = valueAt(data, issue.path);
  if (issue.code === 'unrecognized_keys') {
    const entry = entryShapes[valueAt(value, ['kind']) as keyof typeof entryShapes];
    const known = Object.keys(issue.path.length === 0 ? specShape : issue.path[0] === 'roles' ? roleShape : entry);
    const key = issue.keys[0] ?? '';
    return `unknown key ${quoted(key)}${didYouMean(key, known) || `; the keys are ${known.join(', ')}`}`;
  }
  const choices =
    issue.path.at(-1) === 'kind'
      ? Object.keys(entryShapes)
      : issue.code === 'invalid_value'
        ? issue.values.map(String)
        : undefined;
  const expected = choices
    ? `one of ${choices.join(', ')}`
    : issue.code === 'invalid_type'
      ? `of type ${issue.expected}`
      : issue.code === 'too_small' && typeof value !== 'number'
        ? 'filled in'
        : 'a whole number, not below 0, such as 4096 or "0x1000"';
  if (value === undefined) return `missing; it must be ${expected}`;
  const hint =
    !choices || typeof value !== 'string'
      ? ''
      : choices.includes(value)
        ? ', without quotes'
        : didYouMean(value, choices);
  return `${JSON.stringify(value).slice(0, 60)} must be ${expected}${hint}`;
}
