// The declarations behind a trace: the structure that a table is made of, and the macros that a line uses.

import type { Capture } from '../../../capture/capture.ts';
import type { Place } from '../../../capture/clues.ts';
import type { CpuCapture } from '../../../capture/cpu-state.ts';
import { eventsOf } from '../../../capture/history/events.ts';
import type { CheckInputs } from '../../../diagnosis/origin/check-inputs.ts';
import type { Misfit, Shape, Structure } from '../../../diagnosis/origin/declared-layout.ts';
import { misfitOf } from '../../../diagnosis/origin/declared-layout.ts';
import { ones } from '../../../diagnosis/origin/followed-bits.ts';
import { isMemory } from '../../../diagnosis/origin/inputs.ts';
import type { DwarfTypes } from '../../../inputs/symbols/dwarf-types.ts';
import type { Macro } from '../../../inputs/symbols/macros.ts';
import { macrosOf } from '../../../inputs/symbols/macros.ts';
import { parseNumber } from '../../../x86/numbers.ts';

/** The structure of the table that a check read. */
export interface DeclaredTable {
  readonly structure: Structure;
  readonly misfit?: Misfit;
  /** The members that have the bits at fault. */
  readonly members: readonly string[];
}

/** `stored` has the source lines that wrote what the check read. They tell the structure of an operand on the stack. */
export function declaredTable(
  types: DwarfTypes,
  checks: readonly CheckInputs[],
  { history }: Capture,
  { registers }: CpuCapture,
  stored: readonly string[],
): DeclaredTable | undefined {
  const { gdtr, idtr, segments } = registers;
  const inputs = checks
    .flatMap((check) => check.inputs)
    .flatMap((input) => (input.kind === 'neighbours' ? input.own : isMemory(input) ? input : []));
  const loads = [...eventsOf(history, 'lgdt'), ...eventsOf(history, 'lidt')];
  const found = inputs.flatMap(({ address, mask = 0n }): DeclaredTable[] => {
    const described = (structure: Structure | undefined, shape: Shape, offset = 0): DeclaredTable[] => {
      if (!structure) return [];
      const bits = mask << BigInt(8 * (offset % structure.size));
      const members = structure.members
        .filter((each) => each.bits > 0 && (bits >> BigInt(each.start || 0)) & ones(each.bits))
        .map(({ name }) => name);
      return [{ structure, misfit: misfitOf(structure, shape), members }];
    };
    const load = loads.find(({ operand }) => operand === address);
    const isNamed = (name: string): boolean => stored.some((line) => line.match(/(?<=\.|->)\w+/g)?.includes(name));
    const tables = [
      [gdtr, 'descriptor'],
      [idtr, 'gate'],
      [segments.tr, 'tss'],
    ] as const;
    return [
      ...(load ? described(types.structureAt(address) ?? types.structureWith(isNamed), 'operand') : []),
      ...tables.flatMap(([{ base, limit }, shape]) =>
        load
          ? load.register.base === base
            ? described(types.structureAt(base), shape).map((each) => ({ ...each, members: [] }))
            : []
          : address >= base && address <= base + BigInt(limit)
            ? described(types.structureAt(base), shape, Number(address - base))
            : [],
      ),
    ];
  });
  return found.find(({ misfit }) => misfit) ?? found.find(({ structure }) => structure.members.length > 2) ?? found[0];
}

/** The definitions of the macros in a line, likeliest first. Of a long macro, the line that sets one of these members. */
export function definitionFinder(
  members: readonly string[],
  constantsOf: (line: Place) => readonly bigint[],
): (line: Place) => Place[] {
  const known = new Map<string, Map<string, Macro>>();
  return (place) => {
    const { file, source = '', address } = place;
    if (!file) return [];
    const macros = known.get(file) ?? macrosOf(file);
    known.set(file, macros);
    const scored = [...new Set(source.replace(/\/[/*].*|\s[;#] .*/, '').match(/\b[A-Za-z_]\w*/g))].flatMap((name) => {
      const { lines: [head, ...body] = [] } = macros.get(name) ?? {};
      if (!head || (head.file === file && head.line === place.line)) return [];
      const setter = body.find((line) =>
        members.some((member) => line.source?.match(/(?<=\.|->)\w+(?=\s*=)/)?.[0] === member),
      );
      const value = parseNumber(/[\s,(](0x[\da-f]+|\d+)[ul]*\)?\s*($|\/|;)/i.exec(head.source ?? '')?.[1] ?? '');
      const isPart =
        value !== undefined &&
        constantsOf(place).some((constant) => (value ? (BigInt(value) & ~constant) === 0n : constant === 0n));
      return {
        line: { ...(setter ?? head), address, symbol: name },
        score: setter
          ? 3
          : isPart
            ? 2 + Number(constantsOf(place).includes(BigInt(value)))
            : value === undefined && body.length === 0
              ? 1
              : 0,
      };
    });
    return scored
      .filter(({ score }) => score > 0)
      .sort((a, b) => b.score - a.score)
      .map(({ line }) => line);
  };
}
