import { kindName } from '../x86/describe.ts';
import { type Descriptor, fieldOf, isGate, layoutOf, type Mode } from '../x86/descriptor.ts';
import { ACCESSED_BIT, BUSY_BIT } from '../x86/descriptor-layout.ts';
import { descriptorTable, EMPTY, entriesOf } from '../x86/descriptor-table.ts';
import { hex, quadHex } from '../x86/numbers.ts';
import { selectorHex } from '../x86/selector.ts';

/** One field that is not what was expected. */
export interface Difference {
  /** An entry's selector, or a register such as "CS". */
  readonly where: string;
  readonly selector: number | null;
  readonly field: string;
  readonly expected: string;
  readonly actual: string;
  /** The whole difference as a sentence, where the fields would not read as one. */
  readonly text?: string;
  /** The line of the snapshot that holds what was expected. */
  readonly line?: number;
}

/** A bit that the CPU set by itself. */
export interface CpuWrite {
  readonly selector: number;
  readonly bit: 'accessed' | 'busy';
}

export function differenceText({ where, field, expected, actual, text }: Difference): string {
  return text ?? `${where} ${field}: expected ${expected}, found ${actual}`;
}

export function fieldText(name: string, value: number | bigint): string {
  return /^(s|p|dpl|avl|l|db|g)$/.test(name) ? String(value) : hex(value);
}

export function diffDescriptors(
  where: string,
  selector: number,
  expected: Descriptor,
  actual: Descriptor,
): Difference[] {
  if (isGate(expected) !== isGate(actual) || (expected.kind === 'null') !== (actual.kind === 'null')) {
    return [{ where, selector, field: 'kind', expected: kindName(expected), actual: kindName(actual) }];
  }
  return Object.keys(layoutOf(expected))
    .filter((field) => fieldOf(expected, field) !== fieldOf(actual, field))
    .map((field) => {
      const show = (d: Descriptor): string =>
        fieldText(field, fieldOf(d, field)) + (field === 'type' ? ` (${kindName(d)})` : '');
      const bits = field === 'type' ? typeBitsText(expected, actual) : '';
      return {
        where,
        selector,
        field,
        expected: show(expected),
        actual: show(actual),
        ...(bits && { text: `${where} ${bits}` }),
      };
    });
}

/** For two segments of one kind: the bits of the type that differ, by their names. */
function typeBitsText(expected: Descriptor, actual: Descriptor): string {
  if (!expected.s || expected.kind !== actual.kind) return '';
  const names =
    expected.kind === 'code' ? ['accessed', 'readable', 'conforming'] : ['accessed', 'writable', 'expand-down'];
  const changed = names.flatMap((name, bit) => {
    const [before, after] = [expected, actual].map(({ type }) => (type >> bit) & 1);
    return before === after ? [] : `${name} bit: expected ${before}, found ${after}`;
  });
  return changed.join('; ');
}

export function diffQuads(expected: readonly bigint[], actual: readonly bigint[], mode: Mode): Difference[] {
  const length = Math.max(expected.length, actual.length);
  if (expected.length === actual.length && expected.every((quad, index) => quad === actual[index])) return [];
  const before = descriptorTable(expected, mode).slots;
  const after = descriptorTable(actual, mode).slots;
  const differences: Difference[] = [];
  for (let index = 0; index < length; index++) {
    const [selector, left, right] = [index * 8, before[index] ?? EMPTY, after[index] ?? EMPTY];
    const where = selectorHex(selector);
    if (index === 0 || index >= Math.min(expected.length, actual.length)) {
      const show = (quad: bigint | undefined): string => (quad === undefined ? 'no entry' : quadHex(quad));
      if (expected[index] === actual[index]) continue;
      differences.push({
        where,
        selector,
        field: 'entry',
        expected: show(expected[index]),
        actual: show(actual[index]),
      });
      continue;
    }
    differences.push(...diffDescriptors(where, selector, left, right));
    if (left.wide && right.wide && index + 1 < Math.min(expected.length, actual.length)) index++;
  }
  return differences;
}

/** Takes out of `live` the accessed and busy bits that were clear in `generated`. The CPU sets them; it never clears them. */
export function undoCpuWrites(
  generated: readonly bigint[],
  live: readonly bigint[],
  mode: Mode,
): { quads: bigint[]; writes: CpuWrite[] } {
  const quads = [...live];
  const writes: CpuWrite[] = [];
  for (const { selector, quad, descriptor } of entriesOf(descriptorTable(generated, mode))) {
    const bit = descriptor.s ? ACCESSED_BIT : descriptor.kind === 'tss' ? BUSY_BIT : 0n;
    const seen = quads[selector >> 3] ?? 0n;
    if ((seen & ~quad & bit) === 0n) continue;
    quads[selector >> 3] = seen & ~bit;
    writes.push({ selector, bit: descriptor.s ? 'accessed' : 'busy' });
  }
  return { quads, writes };
}
