// Small mistakes that a person might make in one line of C or assembly.

export interface Mutation {
  readonly file: string;
  /** From 1. */
  readonly line: number;
  readonly kind: 'bit' | 'shift' | 'off by one' | 'swapped arguments' | 'operand size' | 'deletion';
  readonly text: string;
}

/** Gives a whole number below its argument. */
export type Random = (below: number) => number;

export function seeded(seed: number): Random {
  let state = seed;
  return (below) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * below);
  };
}

const NUMBER = /(?<![\w.]|[<>]{2} ?)(0x[\da-f]+|\d+)(?=[ul]*\b)/gi;
const SIZES: Readonly<Record<string, string>> = {
  ...{
    u32: 'u16',
    u16: 'u8',
    uint: 'ushort',
    ushort: 'uchar',
    uint64_t: 'uint32_t',
    uint32_t: 'uint16_t',
    uint16_t: 'uint8_t',
  },
  ...{
    pushl: 'pushw',
    popl: 'popw',
    pushal: 'pushaw',
    popal: 'popaw',
    iretq: 'iret',
    dd: 'dw',
    dq: 'dd',
    dword: 'word',
  },
};
const IS_STATEMENT = /^\s+(?!return|[\w ]+ \**\w+(\[.*\])?( =.*)?;|[.#/*;}])\S.*[^{:,\\]$/;

/** Each way to change this line, with one random choice for each. */
export function mutationsOf(text: string, random: Random): Pick<Mutation, 'kind' | 'text'>[] {
  if (/^\s*(\/[/*]|\*|;|# |#include|%include)/.test(text)) return [];
  const code = text.replace(/\s*(\/\/|\/\*|\s# |\s; ).*/, '');
  const replaced = (
    kind: Mutation['kind'],
    pattern: RegExp,
    change: (match: RegExpExecArray) => string,
  ): Pick<Mutation, 'kind' | 'text'>[] => {
    const matches = [...code.matchAll(pattern)];
    const match = matches[random(matches.length)];
    return match
      ? [{ kind, text: code.slice(0, match.index) + change(match) + code.slice(match.index + match[0].length) }]
      : [];
  };
  const like = (digits: string, value: bigint): string =>
    /^0x/i.test(digits) ? `0x${value.toString(16)}` : String(value);
  const changes = [
    ...replaced('bit', NUMBER, ([digits]) =>
      like(digits, BigInt(digits) ^ (1n << BigInt(random(Math.max(3, BigInt(digits).toString(2).length))))),
    ),
    ...replaced('off by one', NUMBER, ([digits]) =>
      like(digits, BigInt(digits) + (BigInt(digits) > 0n && random(2) ? -1n : 1n)),
    ),
    ...replaced(
      'shift',
      /(<<|>>|sh[lr] \w+,) ?(\d+)/g,
      ([, shift, by]) => `${shift} ${Math.abs(Number(by) + ([-8, -4, -1, 1, 4, 8][random(6)] ?? 0))}`,
    ),
    ...replaced(
      'swapped arguments',
      /(?<=[(,] ?)([\w&>.-]+), ([\w&>.-]+)(?=[,)])/g,
      ([, first, second]) => `${second}, ${first}`,
    ),
    ...replaced(
      'operand size',
      new RegExp(`\\b(${Object.keys(SIZES).join('|')})\\b`, 'g'),
      ([name]) => SIZES[name] ?? name,
    ),
    ...(IS_STATEMENT.test(code) ? [{ kind: 'deletion', text: '' } as const] : []),
  ];
  return changes.filter((change) => change.text !== code);
}
