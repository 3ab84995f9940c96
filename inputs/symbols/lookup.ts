// Symbols by the names that people write, and addresses by their symbols.

import { InputError, quoted } from '../../errors/errors.ts';
import { didYouMean } from '../../errors/suggest.ts';
import { demangle, demangleAll, isMangled } from '../../host/demangler.ts';
import { required } from '../../host/programs.ts';
import { hex } from '../../x86/numbers.ts';

export interface Named {
  readonly name: string;
  readonly address: bigint;
  readonly size: number;
}

export function findSymbol<Symbol extends Named>(symbols: readonly Symbol[], wanted: string): Symbol {
  const named = symbols.filter(({ name }) => name !== '');
  if (named.length === 0)
    throw new InputError(`it has no symbols, so ${quoted(wanted)} cannot be found; use a build that is not stripped`);
  const found = symbolsNamed(named, wanted);
  const choices = found.slice(0, 6).map(({ name, address }) => `${demangle(name)} (${name}, at ${hex(address)})`);
  if (found.length > 1) throw new InputError(`${quoted(wanted)} may be ${choices.join(' or ')}; give the whole name`);
  if (found[0]) return found[0];
  const path = pathOf(wanted);
  if (named.some(({ name }) => isMangled(name))) required('c++filt');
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

/** Those that fit the name most closely, one for each address. */
export function symbolsNamed<Symbol extends Named>(named: readonly Symbol[], wanted: string): Symbol[] {
  const path = pathOf(wanted);
  if (!named.some(({ name }) => name === wanted)) demangleAll(named.map(({ name }) => name));
  const tests: ((name: string) => boolean)[] = [
    (name) => name === wanted,
    (name) => demangle(name) === path,
    (name) => demangle(name).replace(/(::)?<.*>$/, '') === path,
    // A compiler numbers static variables and specialised functions: gdt.0, kmain.constprop.0.
    (name) => demangle(name).endsWith(`::${path}`) || name.replace(/(\.(constprop|isra|llvm))?\.\d+$/, '') === path,
  ];
  for (const test of tests) {
    const found = named.filter(({ name }) => test(name));
    if (found.length > 0) return [...new Map(found.map((symbol) => [symbol.address, symbol])).values()];
  }
  return [];
}

const pathOf = (wanted: string): string => wanted.replace(/\(.*\)$/, '').replace(/^(crate)?::/, '');
