// Symbols by the names that people write, and addresses by their symbols.

import { InputError, quoted } from '../gdt/errors.ts';
import { didYouMean } from '../gdt/formats/suggest.ts';
import { hex } from '../gdt/numbers.ts';

export interface Named {
  readonly name: string;
  readonly address: bigint;
  readonly size: number;
}

/** The path of a C++ or Rust symbol, as `kernel::gdt::init`, without its argument types or hash. */
export function demangle(name: string): string {
  const v0 = name.startsWith('_R');
  const start = /^_ZN[rVKRO]*|^_Z|^_R/.exec(name)?.[0];
  if (!start) return name;
  const parts: string[] = [];
  // Between names, Rust's v0 scheme has tags, disambiguators and back references; C++ only marks a static.
  const step = v0 ? /([1-9]\d*)_?/y : /L?([1-9]\d*)/y;
  step.lastIndex = start.length;
  for (
    let match = v0 ? nextV0(name, step) : step.exec(name);
    match;
    match = v0 ? nextV0(name, step) : step.exec(name)
  ) {
    parts.push(name.slice(step.lastIndex, step.lastIndex + Number(match[1])));
    step.lastIndex += Number(match[1]);
    if (start === '_Z' || (v0 && /^Cs/.test(name.slice(step.lastIndex)))) break;
  }
  const escapes: Record<string, string> = { $LT$: '<', $GT$: '>', $u20$: ' ', $RF$: '&', $C$: ',', '..': '::' };
  const path = parts
    .filter((part) => !/^h[\da-f]{16}$/.test(part))
    .map((part) => part.replace(/^_\$/, '$').replace(/\$\w+\$|\.\./g, (code) => escapes[code] ?? code));
  return path.join('::') || name;
}

/** Passes over the tags one by one, so that the digits in a disambiguator are never taken for a length. */
function nextV0(name: string, step: RegExp): RegExpExecArray | null {
  const tag = /[sB][\da-zA-Z]*_|N[a-zA-Z]|[A-Za-z]/y;
  for (tag.lastIndex = step.lastIndex; tag.test(name); ) step.lastIndex = tag.lastIndex;
  return step.exec(name);
}

export function findSymbol<Symbol extends Named>(symbols: readonly Symbol[], wanted: string): Symbol {
  const named = symbols.filter(({ name }) => name !== '');
  if (named.length === 0)
    throw new InputError(`it has no symbols, so ${quoted(wanted)} cannot be found; use a build that is not stripped`);
  const path = wanted.replace(/\(.*\)$/, '').replace(/^(crate)?::/, '');
  const tests: ((name: string) => boolean)[] = [
    (name) => name === wanted,
    (name) => demangle(name) === path,
    // A compiler numbers static variables and specialised functions: gdt.0, kmain.constprop.0.
    (name) => demangle(name).endsWith(`::${path}`) || name.replace(/(\.(constprop|isra|llvm))?\.\d+$/, '') === path,
  ];
  for (const test of tests) {
    const found = [
      ...new Map(named.filter(({ name }) => test(name)).map((symbol) => [symbol.address, symbol])).values(),
    ];
    if (found.length > 1)
      throw new InputError(
        `${quoted(wanted)} may be ${found
          .slice(0, 6)
          .map(({ name, address }) => `${demangle(name)} (${name}, at ${hex(address)})`)
          .join(' or ')}; give the whole name`,
      );
    if (found[0]) return found[0];
  }
  const near = named.map(({ name }) => demangle(name)).filter((name) => Math.abs(name.length - path.length) < 4);
  throw new InputError(`it has no symbol ${quoted(wanted)}${didYouMean(path, near.slice(0, 5000))}`);
}

/** "load_tss+0x7". A label with no size reaches as far as the next symbol. */
export function symbolAt(symbols: readonly Named[], address: bigint): string | undefined {
  const covering = symbols.filter(
    (each) => each.name !== '' && each.address <= address && address - each.address < (each.size || 0x1_0000),
  );
  const sized = covering.filter(({ size }) => size > 0);
  const best = (sized.length > 0 ? sized : covering).reduce<Named | undefined>(
    (most, each) => (most && most.address >= each.address ? most : each),
    undefined,
  );
  return best && demangle(best.name) + (address === best.address ? '' : `+${hex(address - best.address)}`);
}
