// Which language a text is in, by its file's extension and by its looks.

import { withoutComments } from './literals.ts';

export const sourceLanguages = ['nasm', 'fasm', 'gas', 'c', 'c++', 'rust', 'zig'] as const;
export type SourceLanguage = (typeof sourceLanguages)[number];

export const inputFormats = [
  'quads',
  'dump',
  'array',
  'spec',
  'module',
  ...sourceLanguages,
  'binary',
  'elf',
  'log',
] as const;
export type InputFormat = (typeof inputFormats)[number];

const extensions: readonly (readonly [RegExp, readonly SourceLanguage[]])[] = [
  [/^\.c$/, ['c']],
  [/^\.h$/, ['c', 'c++']],
  [/^\.(cc|cpp|cxx|hh|hpp)$/, ['c++']],
  [/^\.rs$/, ['rust']],
  [/^\.zig$/, ['zig']],
];

const INTEL = /^[ \t]*(?:[\w.$@]+(?::[ \t]*|[ \t]+))?(?:(?:d[bwdq]|lgdt|res[bwdq]|times)[ \t]+\S|%include|%macro)/gim;
const GNU =
  /^[ \t]*(?:[\w.$]+:[ \t]*)?\.(?:quad|[248]?byte|word|short|long|int|code\d\d|section|globa?l|fill|macro|p2align|text|data)(?:[ \t]+(?!d[bwdq]\s|equ\s)\S|[ \t]*$)/gim;
const FASM =
  /^[ \t]*(?:format[ \t]+\w|include[ \t]+['"]|macro[ \t]+\w|virtual\b|label[ \t]+\w|[\w.]+[ \t]*=[ \t]*\S|@@:|(?:[\w.]+:?[ \t]+)?r[bwdq][ \t]+\d)|^[^\n]{1,200}\bd[bwdq]\b[^\n]{1,200}[ \t]shl[ \t]/im;
const RUST =
  /^[ \t]*(?:#!?\[|(?:pub(?:\(\w+\))? )?(?:static (?:mut |ref )?\w+ ?:|const \w+: (?:&?\[\w+;|&\[|u\d+ =)|(?:const |unsafe )*fn \w+\([^\n]{0,200}->|use \w+::))/m;
const ZIG =
  /@import\(|\bpacked struct\b|^[ \t]*(?:pub |export )*(?:const|var) \w+(?:: \[\w+\]\w| [^\n]{0,80}= (?:\.\{|\[\w+\]\w))/m;
const C =
  /^[ \t]*#[ \t]*(?:include[ \t]*[<"]|define[ \t]+[A-Z_])|^[ \t]*(?:typedef|struct|static|void)[ \t]+\w|\w[ \t]+\w+[ \t]*\[[^\]\n]{0,80}\][^=;\n]{0,80}=\s{0,80}\{/m;

/** Whole quadwords, one to a line, and comments. It spares the commonest file the tests for every other form. */
export const isQuadList = (text: string): boolean =>
  /^0x/m.test(text) && !/^(?!(0x[\da-fA-F]{16}[ \t]*)?(([#;]|\/\/) |$))/m.test(text);

/** Likeliest first. None for a text that is no source. */
export function languagesOf(text: string, extension: string): readonly SourceLanguage[] {
  const named = extensions.find(([pattern]) => pattern.test(extension))?.[1];
  if (named && /[;{]/.test(text)) return named;
  // A dump's column of characters may spell anything.
  const code = withoutComments(text, /\/\//).replace(/^.*(?:kd>|\|$|^ ?\w+:? +(\w\w ){3}|^\w+ +(\w\w +){3}).*$/gim, '');
  const intel = code.replace(/;.*/g, '');
  const [gnuLines, intelLines] = [code.match(GNU)?.length ?? 0, intel.match(INTEL)?.length ?? 0];
  if (gnuLines > 0 && gnuLines >= intelLines) return ['gas'];
  if (/^[ \t]*[a-z]+[ \t].*%[er]?([a-d]x|[sd]i|[sb]p)\b/m.test(intel)) return ['gas'];
  if (intelLines > 0) return FASM.test(intel) && !/^[ \t]*%[a-z]/im.test(intel) ? ['fasm', 'nasm'] : ['nasm', 'fasm'];
  if (extension === '.s' && /^[ \t]*[a-z]+[ \t]+[^\s,]+,/im.test(code)) return ['gas', 'nasm'];
  if (/^\.(asm|nasm|fasm|inc)$/.test(extension) && /^[ \t]*[a-z]+[ \t]+[^\s,]+,/im.test(intel)) return ['nasm', 'fasm'];
  return ZIG.test(code) ? ['zig'] : RUST.test(code) ? ['rust'] : C.test(code) ? ['c', 'c++'] : [];
}

export function looksLikeSpec(text: string, extension = ''): boolean {
  if (/^\s*\{\s*"/.test(text) || (/^\.ya?ml$/.test(extension) && /^\s*[a-z]\w*:/im.test(text))) return true;
  const hasKey = /(?:^|[{,])[ \t]*["']?(?:entries|mode|version)["']?[ \t]*:/m.test(text);
  // A label or a field may have the same name.
  return (
    hasKey &&
    (/\bkind["']?[ \t]*:[ \t]*["']?(code|data|raw|null)\b/i.test(text) || languagesOf(text, extension).length === 0)
  );
}
