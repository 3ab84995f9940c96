// A file taken out of its project names things that are not there. The declarations that the compiler rejects are left
// out until the rest compiles. That cannot change a value: whatever needs one of them is rejected in its turn.

import { type CompileFolder, type Complaint, isOwn, type Tool, type ToolError } from './compile-folder.ts';

const MOST_ROUNDS = 8;
/** Blocks that hold declarations. */
const HOLDER = /\b(impl|mod|namespace)\b|\bextern\s+"+\s*$/;

/** Gives the first error if anything was left out, and rejects with it if nothing helps. */
export async function compilePruned(
  compileFolder: CompileFolder,
  tool: Tool,
  whole: string,
  compile: (text: string) => Promise<Complaint[]>,
): Promise<ToolError | undefined> {
  let first: ToolError | undefined;
  for (let [text, round] = [whole, 0]; round < MOST_ROUNDS; round++) {
    const complaints = await compile(text);
    if (complaints.length === 0) return first;
    first ??= compileFolder.error(tool, complaints);
    const lines = complaints.filter(({ file }) => isOwn(file)).map(({ line }) => line);
    const rest = withoutDeclarations(text, lines);
    if (rest === text) break;
    text = rest;
  }
  throw first;
}

/** Every other line stays where it was, and so does every directive of the C preprocessor. */
export function withoutDeclarations(text: string, lines: readonly number[]): string {
  const spaces = (part: string): string => part.replace(/[^\n]/g, ' ');
  const directive = /^[ \t]*#[ \t]*[a-z](?:.*\\\n)*.*/gm;
  const plain = text
    .replace(/"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)'|\/\/.*|\/\*[\s\S]*?\*\//g, (part) =>
      part[0] === '/' ? spaces(part) : '"'.repeat(part.length),
    )
    .replace(directive, spaces);
  const bad = new Set(lines);
  const kept = text.split('');
  let [start, depth, line, isBad] = [0, 0, 1, false];
  for (let at = 0; at < plain.length; at++) {
    const mark = plain[at] ?? '';
    if (mark === '\n') line++;
    if (!mark.trim()) continue;
    const opensHolder =
      mark === '{' &&
      depth === 0 &&
      !isBad &&
      HOLDER.test(plain.slice(start, at)) &&
      !/\bfn\b/.test(plain.slice(start, at));
    if ((opensHolder && !bad.has(line)) || (mark === '}' && depth === 0)) {
      start = at + 1;
      continue;
    }
    isBad ||= bad.has(line);
    depth += Number('{(['.includes(mark)) - Number('})]'.includes(mark));
    const endsBlock =
      mark === '}' && !/^[ \t]*[\w;,*(]|^\s*[;,.]|^\s*(__attribute__|\w+;)/.test(plain.slice(at + 1, at + 80));
    if (depth > 0 || (mark !== ';' && !endsBlock)) continue;
    for (let each = start; isBad && each <= at; each++) if (plain[each]?.trim()) kept[each] = ' ';
    [start, isBad] = [at + 1, false];
  }
  return kept.join('');
}
