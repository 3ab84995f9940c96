// The set-up's instructions in AT&T syntax. It knows only the forms that instructions.ts uses.

const REGISTER = /^([re]?([a-d]x|[sd]i|sp)|a[lh]|[d-gs]s)$/;
const MNEMONICS: Readonly<Record<string, string>> = { retf: 'lret', retfq: 'lretq', iretd: 'iret' };
const SUFFIXES: Readonly<Record<string, string>> = { byte: 'b', word: 'w', dword: 'l' };

/** For an instruction or a label. */
export function inAttSyntax(line: string): string {
  // A numbered label may stand in several functions.
  if (line === '.here:') return '1:';
  if (line === 'call .here') return 'call 1f';
  const [, mnemonic = '', rest = ''] = /^(\w+) ?(.*)$/.exec(line.replace('.here', '1b')) ?? [];
  if (mnemonic.startsWith('j')) return line;
  const size = /^(byte|word|dword) /.exec(rest)?.[1];
  const operands = rest ? rest.replace(`${size} `, '').split(', ').map(operandOf).reverse() : [];
  return `${MNEMONICS[mnemonic] ?? mnemonic}${SUFFIXES[size ?? ''] ?? ''} ${operands.join(', ')}`.trimEnd();
}

function operandOf(text: string): string {
  if (REGISTER.test(text)) return `%${text}`;
  if (!text.startsWith('[')) return `$${text}`;
  if (text.startsWith('[rel ')) return `${text.slice('[rel '.length, -1)}(%rip)`;
  const terms = text.slice(1, -1).split(' + ');
  const isRegister = (term: string): boolean => REGISTER.test(term.split(' * ')[0] ?? '');
  const registers = terms.filter(isRegister).map((term) => `%${term.replace(' * ', ',')}`);
  return `${terms.filter((term) => !isRegister(term)).join(' + ')}(${registers.join(',')})`;
}
