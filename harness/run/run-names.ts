// Names that tell the QEMUs of one command apart, so that each can be matched to its test.

import { tmpdir } from 'node:os';
import { relative } from 'node:path';
import { parseArguments, valuesOf, wordsOf } from '../engines/qemu/command-line/syntax.ts';
import type { Request } from './stand-in.ts';

const MOST_DIFFERENCE = 100;

/** Each is its input, with what else differs where several share that: the kernel's command line, the file that its output goes to, QEMU's arguments, or the folder. */
export function runNames(
  runs: readonly { input: string; request: Pick<Request, 'words' | 'cwd' | 'outputFile'> }[],
): string[] {
  const isTemporary = (text: string): boolean => text.startsWith(`${tmpdir()}/`) && !text.startsWith(process.cwd());
  const traits = runs.map(({ request: { words, cwd, outputFile } }) => {
    const all = parseArguments(words);
    const telling = ['name', 'append'].flatMap((name) => valuesOf(all, name));
    const lasting = all.filter(({ value = '' }) => !isTemporary(value));
    const output = outputFile === undefined || isTemporary(outputFile) ? [] : [`> ${relative(cwd, outputFile)}`];
    return [telling, output, lasting.map((each) => wordsOf([each]).join(' ')), [`in ${relative('', cwd) || '.'}`]];
  });
  const named = runs.map(({ input }, index) => {
    const peers = traits.filter((_, other) => runs[other]?.input === input);
    const own = (traits[index] ?? []).map((words, kind) =>
      words.filter((word) => !peers.every((peer) => peer[kind]?.includes(word))),
    );
    const difference = own.find((words) => words.length > 0)?.join(' ') ?? '';
    // A disk that was made for this one run says nothing of its test.
    const elsewhere = (traits[index] ?? [])
      .slice(0, 2)
      .map((words, kind) => words.filter((word) => !traits.every((each) => each[kind]?.includes(word))));
    const label = peers.length === 1 ? (elsewhere.find((words) => words.length > 0)?.join(' ') ?? '') : difference;
    return label ? `${input} (${label.slice(0, MOST_DIFFERENCE)})` : input;
  });
  return named.map((name, index) => (named.indexOf(name) === named.lastIndexOf(name) ? name : `${name} #${index + 1}`));
}
