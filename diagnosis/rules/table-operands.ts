// An operand of LGDT or LIDT that misses its table.

import { latestOf } from '../../capture/history/events.ts';
import type { MisplacedTable } from '../../tables/table.ts';
import { sameRegister } from '../../x86/gdtr.ts';
import { hex } from '../../x86/numbers.ts';
import { ownEvents, placeOf } from '../cause-parts/cause.ts';
import type { Patch } from '../patch.ts';
import type { Draft } from '../rule.ts';
import { accessAt, type RuleContext } from '../rule-context.ts';

const misdirections: Record<
  MisplacedTable['cause'],
  (found: MisplacedTable, load: string) => [why: string, fix: string]
> = {
  padded: ({ offset }, load) => [
    `The right base sits at byte ${offset} of the ${load} operand and the CPU reads it from byte 2, so the structure is padded`,
    'pack the structure (__attribute__((packed)), #[repr(C, packed)]): a 16-bit limit, then the base',
  ],
  swapped: (_, load) => [
    `The ${load} operand is mislaid: the base comes first, where the CPU reads the limit`,
    'put the 16-bit limit first, then the base',
  ],
  'missing-org': ({ offset = 0x7c00 }) => [
    `The code is assembled for address 0, and ${offset === 0x7c00 ? 'the BIOS loads it' : 'is loaded'} at ${hex(offset)}`,
    `add \`org ${hex(offset)}\`, or add the load address to the base`,
  ],
  astray: ({ offset = 0 }, load) => [
    `The table's address sits ${offset < 0 ? `${-offset} bytes before` : `at byte ${offset} of`} the ${load} operand, and the CPU reads it from byte 2${offset <= 0 ? ': the base comes first' : ''}`,
    'put the 16-bit limit first, and the base directly after it',
  ],
  'wrong-segment': (_, load) => [
    `${load} read its operand through a segment register with the wrong base`,
    `read the operand through a segment register whose base suits the code's origin: set DS before ${load}, or write \`${load.toLowerCase()} [cs:...]\` if CS has that base`,
  ],
  truncated: (_, load) => [
    `The base has lost its upper bits: ${load} takes 24 with a 16-bit operand, 32 in 32-bit code, and 64 only in 64-bit code`,
    `keep the table below that size for the early ${load}, and load it again from 64-bit code with a 10-byte operand`,
  ],
  word: (_, load) => [
    `Only the low word of the operand's base is right: ${load} reads 4 bytes there, and so took in what follows a base of 2`,
    "declare the operand's base as a dword",
  ],
  indirect: (_, load) => [
    `${load} was given the table itself or a pointer to the operand, or the operand points to a pointer`,
    `pass ${load} the address of the operand, and put the table's own address in it`,
  ],
  physical: () => [
    'The base is a linear address, and this one belongs to another mapping of the table',
    'load it with the address that the table has under the current paging',
  ],
  offset: (_, load) => [
    `The base in the ${load} operand is not the table's linear address`,
    "use the table's label as the base, and in real mode add its segment times 16",
  ],
  pointer: (_, load) => [
    `${load} was given a pointer variable, and read that pointer as the operand. The real operand is what it points to`,
    'give the instruction the structure itself: `"m"(*pointer)` in inline assembly, or load the pointer into a register and write `[eax]`',
  ],
  slot: (_, load) => [
    `${load} was given the wrong argument or stack slot: a pointer to the real operand was in a register or on the stack`,
    'check the calling convention: the first argument is at [esp+4] in 32-bit code, and in RDI (RCX on Windows and UEFI) in 64-bit code',
  ],
};

/** The load that the register still shows. */
export function loadOf(context: RuleContext, kind: 'lgdt' | 'lidt') {
  const load = latestOf(ownEvents(context, kind));
  return load && sameRegister(load.register, context.live?.registers[kind === 'lgdt' ? 'gdtr' : 'idtr'])
    ? load
    : undefined;
}

/** Gives that load another operand. */
export function operandPatch(
  context: RuleContext,
  kind: 'lgdt' | 'lidt',
  base: bigint,
  limit: number,
): Patch | undefined {
  const { address: at, operand, register, state } = loadOf(context, kind) ?? {};
  if (at === undefined || operand === undefined || !register) return undefined;
  const [before, after] = [(register.base << 16n) | BigInt(register.limit), (base << 16n) | BigInt(limit)];
  const size = (state ?? context.live)?.registers.mode === 'long' ? 10 : 6;
  const where = `the ${kind.toUpperCase()} operand's base and limit`;
  return { kind: 'linear', where, address: operand, size, before, after, at, transient: true };
}

export function misdirectionOf(
  context: RuleContext,
  kind: 'lgdt' | 'lidt',
  found?: MisplacedTable,
): Pick<Draft, 'message' | 'fix' | 'at' | 'patch'> | undefined {
  const load = loadOf(context, kind);
  if (!found) return undefined;
  const [why, fix] = misdirections[found.cause](found, kind.toUpperCase());
  const unmapped = accessAt(context, found.loaded) === 'none' ? ', which is not mapped' : '';
  const isKept = load && load.register.limit >= 15 && !['swapped', 'indirect', 'astray'].includes(found.cause);
  return {
    message: `The ${kind === 'lgdt' ? 'GDTR' : 'IDTR'} gets base ${hex(found.loaded)}${unmapped}, but the table is at ${hex(found.actual)}${found.symbol ? ` (${found.symbol})` : ''}. ${why}.`,
    fix,
    at: placeOf(load),
    patch: operandPatch(
      context,
      kind,
      found.actual,
      found.limit ?? (isKept ? load.register.limit : kind === 'lgdt' ? 0x7f : 0xfff),
    ),
  };
}
