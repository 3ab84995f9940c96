// Whether the trace of the refused bits shows a line that must change. Each way to earn the arrow is one that the report can
// state. An arrow on an innocent line is worse than none, so whatever leaves two suspects gets none.

import type { Place } from '../../capture/clues.ts';
import { range } from '../../x86/numbers.ts';
import { lineKey } from './choose-lines.ts';
import type { ExactStep, ExactTrace } from './exact-trace.ts';
import type { Refused } from './inputs.ts';

/** What the kernel's file and sources say. */
export interface KernelFacts {
  /** An instruction's line, and then those of the calls that it was inlined into. */
  placesOf(address: bigint): readonly Place[];
  /** Whether a macro in this line may have given the number, so that its definition is a suspect too. */
  hasSuspectMacro(line: Place): boolean;
  /** Whether the linker has filled this number in. */
  isAddress(value: bigint): boolean;
  /** For a byte that the kernel has never stored to. Nothing if it is no part of the file. */
  dataAt(
    physical: number,
  ): { readonly declaration: Place; readonly isZero: boolean; readonly isCode: boolean } | undefined;
}

export type Verdict =
  | { readonly kind: 'born' | 'changed' | 'stray'; readonly line: Place }
  | { readonly kind: 'unwritten'; readonly byte: number; readonly wasCleared: boolean };

/** They do what their callers ask, so their own lines are never the mistake. */
const HELPER = /(?<![a-z])(mem(set|cpy|move|clr|zero)|b(zero|copy)|strn?cpy|stos[bwlq])/i;
const CLEARING = /mem(set|clr|zero)|bzero|=\s*\{\s*0?\s*\}/;
/** Numbers that stand for "not yet set". The line that should have replaced one is what is missing. */
const PLACEHOLDER = /dead|bad|cafe/;

export const isHelper = ({ symbol = '', source = '' }: Place): boolean => HELPER.test(`${symbol} ${source}`);

/** `isStatic` tells the bytes that are as the kernel was loaded. */
export function verdictOf(
  exact: ExactTrace,
  refused: Refused,
  isStatic: (byte: number) => boolean,
  sources: KernelFacts,
): Verdict | undefined {
  const { steps, followed, loaded } = exact;
  if (refused.isCode) return strayStore(steps[0], sources);
  const bytes = [...loaded, ...followed.memory.keys()];
  const isComplete = followed.registers.size === 0 && !exact.isFromFrame && [...followed.memory.keys()].every(isStatic);
  if (!isComplete) return undefined;
  const births = steps.filter(({ birth }) => birth);
  const data = bytes.map((byte) => sources.dataAt(byte));
  const cleared = refused.are === 'zeros' ? births.filter((step) => isClearing(step, sources)) : [];
  const isBlank = data.every((each) => each?.isZero ?? true);
  if (cleared.length > 0 || (bytes.length > 0 && isBlank)) {
    const byte = cleared[0]?.filled ?? bytes[0];
    const isAllThatHappened =
      refused.are === 'zeros' && isBlank && cleared.length === births.length && byte !== undefined;
    if (isAllThatHappened) return { kind: 'unwritten', byte, wasCleared: cleared.length > 0 };
    // A bit that was 0 from the start may lack a line that sets it. One that is 1 has been set by somebody.
    if (refused.are === 'zeros') return undefined;
  }
  if (!isBlank) return births.length === 0 ? bornInData(data, steps, sources) : undefined;
  if (refused.isPointer) return nullPointer(births, sources);
  return changedAddress(steps, refused, sources) ?? bornInCode(steps, refused, sources);
}

/** Whatever the check read, a loop has copied the kernel's code over it. */
export function copiedCode(
  { steps: [store], followed, loaded }: ExactTrace,
  sources: KernelFacts,
): Verdict | undefined {
  const bytes = [...loaded, ...followed.memory.keys()];
  const isCode = bytes.length > 0 && bytes.every((byte) => sources.dataAt(byte)?.isCode);
  return isCode && store?.filled !== undefined ? strayStore(store, sources) : undefined;
}

function strayStore(step: ExactStep | undefined, sources: KernelFacts): Verdict | undefined {
  const line = step?.isStore && !step.isPush ? sources.placesOf(step.address)[0] : undefined;
  return line && !isHelper(line) ? { kind: 'stray', line } : undefined;
}

function isClearing({ filled, constant, birth, address }: ExactStep, sources: KernelFacts): boolean {
  const lines = sources.placesOf(address);
  // A memset spreads its byte over a word by arithmetic.
  if (filled !== undefined) return constant === 0n || (birth?.by !== 'constant' && lines.some(isHelper));
  return constant === 0n && lines.some(({ source = '' }) => CLEARING.test(source));
}

/** The wrong bits are in an initialiser, and were only copied since. */
function bornInData(
  data: readonly ReturnType<KernelFacts['dataAt']>[],
  steps: readonly ExactStep[],
  sources: KernelFacts,
): Verdict | undefined {
  const line = onlyLine(data.flatMap((each) => each?.declaration ?? []));
  const isPlain = line && literalsOf(line).length > 0 && !sources.hasSuspectMacro(line);
  return isPlain && shiftsElsewhere(steps, line, sources).length === 0 ? { kind: 'born', line } : undefined;
}

/** One line decided the wrong bits, by a number that stands in it. */
function bornInCode(
  steps: readonly ExactStep[],
  { are, selector }: Refused,
  sources: KernelFacts,
): Verdict | undefined {
  const births = steps.filter(({ birth }) => birth);
  const constants = births.filter(({ birth }) => birth?.by === 'constant');
  // A value is often put together from several parts, each with zeros for the others' bits. A part has a say in a bit if it
  // sets that bit, or another in the same byte.
  const hasSay = ({ constant = 0n, birth }: ExactStep): boolean =>
    (constant & (are === 'ones' ? (birth?.bits ?? 0n) : wholeBytes(birth?.bits ?? 0n))) !== 0n &&
    !sources.isAddress(constant);
  const isCutOnly = are === 'zeros' && births.length > 0 && births.every(({ birth }) => birth?.by === 'cut');
  const suspects = isCutOnly || are === undefined || births.length === 1 ? births : constants.filter(hasSay);
  // The number that a CALL pushes, and the zeros above a pushed selector, are right. They were popped in the wrong place.
  const isStackSlot = ({ mnemonic, isPush, birth }: ExactStep): boolean =>
    mnemonic === 'call' || (isPush && birth?.by === 'cut');
  if (suspects.some(isStackSlot)) return undefined;
  const lines = suspects.map((step) => lineWithNumber(step, sources));
  const line = lines.includes(undefined) ? undefined : onlyLine(lines as Place[]);
  if (!line || isHelper(line) || sources.hasSuspectMacro(line) || shiftsElsewhere(steps, line, sources).length > 0)
    return undefined;
  if (isCutOnly) return { kind: 'changed', line };
  // A 0 from another line, such as an argument for flags, may lack the bit just as well.
  const isZeroElsewhere = ({ constant, address }: ExactStep): boolean =>
    constant === 0n && !sources.placesOf(address).some((place) => lineKey(place) === lineKey(line));
  if (are === 'zeros' && constants.some(isZeroElsewhere)) return undefined;
  // A well-formed limit that comes from sizeof is as right as the table's declaration is.
  if (/\bsizeof\b/.test(line.source ?? '') && suspects.some(({ constant = 0n }) => constant % 8n === 7n))
    return undefined;
  const isOwnNumber = ({ birth, constant }: ExactStep): boolean =>
    birth?.by === 'constant' &&
    (constant === undefined ||
      (constant !== 0n && !sources.isAddress(constant) && !PLACEHOLDER.test(constant.toString(16))));
  // A selector that was taken from the wrong stack slot is some other number, which is right where it stands.
  const isSelector = selector === undefined || selector <= 0xff;
  return suspects.some(isOwnNumber) && isSelector ? { kind: 'born', line } : undefined;
}

/** The right address went in, and one line moved or cut its bits. */
function changedAddress(
  steps: readonly ExactStep[],
  { rightAddress }: Refused,
  sources: KernelFacts,
): Verdict | undefined {
  const inputs = steps.filter(({ birth }) => birth && birth.by !== 'cut');
  if (inputs.length === 0 || !inputs.every(({ constant }) => constant !== undefined && constant === rightAddress))
    return undefined;
  const line = onlyLine(
    steps
      .filter(({ isShift, birth }) => isShift || birth?.by === 'cut')
      .flatMap(({ address }) => sources.placesOf(address)[0] ?? []),
  );
  return line && { kind: 'changed', line };
}

/** Only a null that a line assigns. One that a function returns is its answer, and its caller has not heeded it. */
function nullPointer([birth, ...others]: readonly ExactStep[], sources: KernelFacts): Verdict | undefined {
  const line = birth?.constant === 0n && others.length === 0 ? sources.placesOf(birth.address)[0] : undefined;
  return line && /\*\s*\w+\s*=\s*(0|NULL|nullptr)\s*;/.test(line.source ?? '') ? { kind: 'born', line } : undefined;
}

/** Of an inlined helper and its callers, the one that has the number. Without source lines, the instruction. */
function lineWithNumber({ address, constant, birth }: ExactStep, sources: KernelFacts): Place | undefined {
  const places = sources.placesOf(address);
  if (places[0]?.source === undefined) return places[0];
  if (places.length === 1) return birth?.by === 'cut' || literalsOf(places[0]).length > 0 ? places[0] : undefined;
  const isPart = (literal: bigint): boolean =>
    range(8).some((byte) => {
      const placed = literal << BigInt(8 * byte);
      return (
        literal !== 0n &&
        ((constant ?? 0n) & wholeBytes(placed)) === placed &&
        (wholeBytes(placed) & (birth?.bits ?? 0n)) !== 0n
      );
    });
  return onlyLine(places.filter((place) => literalsOf(place).some(isPart)));
}

/** A shift in another line may be the mistake as well as the number. Those that a compiler makes for a bit field cannot. */
function shiftsElsewhere(steps: readonly ExactStep[], line: Place, sources: KernelFacts): Place[] {
  const shifts = steps.filter(({ isShift }) => isShift).flatMap(({ address }) => sources.placesOf(address)[0] ?? []);
  return shifts.filter((place) => lineKey(place) !== lineKey(line) && /<<|>>|\bs[ah][lr]/i.test(place.source ?? '<<'));
}

function literalsOf({ source = '' }: Place): bigint[] {
  const code = source.replace(/\/[/*].*|\s[;#] .*/, '');
  return [...code.matchAll(/(?<![\w.%])(?:(0x[\da-f]+|0b[01]+|\d+)[ul]*|(\d[\da-f]*)h|([01]+)b)\b/gi)].map(
    ([, plain, hexadecimal, binary]) => BigInt(plain ?? (hexadecimal ? `0x${hexadecimal}` : `0b${binary}`)),
  );
}

function onlyLine(places: readonly Place[]): Place | undefined {
  return new Set(places.map(lineKey)).size === 1 ? places[0] : undefined;
}

const wholeBytes = (bits: bigint): bigint =>
  range(8).reduce((all, byte) => ((bits >> BigInt(8 * byte)) & 0xffn ? all | (0xffn << BigInt(8 * byte)) : all), 0n);
