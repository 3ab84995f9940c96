// What the CPU read on its way to an exception, whatever the finding says. The likeliest comes first.

import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { gateLayout, writeField } from '../../x86/descriptor-layout.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import type { Access } from '../../x86/model/access.ts';
import { gateSize } from '../../x86/model/interrupt.ts';
import type { PageEntry, Walk } from '../../x86/paging.ts';
import { pageOf } from '../../x86/paging.ts';
import { FLAGS, PAGE } from '../../x86/register-bits.ts';
import { codeBits, linearAt, linearIp, tableMode } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';
import { SELECTOR_ERROR, vectors } from '../../x86/vectors.ts';
import { strayFastReturn } from '../cause-parts/fast-returns.ts';
import { blamedSelector, readsResetLdt } from '../crash-suspects.ts';
import type { CheckInput } from './inputs.ts';
import { emptyEntry, entryInputs, type MemoryInput, ringStackOf } from './inputs.ts';

const NEAR_STACK = 0x100n;

export function crashInputs(fault: Fault, live: CpuCapture): CheckInput[][] {
  const { chain, interrupt, instruction, registers, clues } = fault;
  const [first] = chain;
  const cr2 = first?.vector === vectors.pageFault ? (first.cr2 ?? registers.cr2) : undefined;
  const page = clues?.walk ? pageInputs(clues.walk) : [];
  const below = linearAt(registers, 'ss', registers.general.rsp ?? 0n) - (cr2 ?? 0n);
  const isAtStack = cr2 !== undefined && BigInt.asUintN(codeBits(registers), below + NEAR_STACK) <= 2n * NEAR_STACK;
  const stack: CheckInput[] = [{ kind: 'register', name: 'rsp' }];
  const gate = (vector: number, mask?: bigint): CheckInput[] => {
    const size = gateSize(tableMode(registers));
    const [{ base, limit }, address] = [registers.idtr, registers.idtr.base + BigInt(vector * size)];
    if (hasNoIdt(registers)) return [];
    return [
      live.idt?.[(vector * size) / 8] === 0n
        ? emptyEntry('linear', base, limit + 1, address, size)
        : { kind: 'linear', address, size: 8, mask },
    ];
  };
  const stray = strayFastReturn(fault);
  if (stray && !stray.hasLeft) return [[{ kind: 'register', name: stray.register, mask: 0xffff_8000_0000_0000n }]];
  if (interrupt !== undefined) {
    if (isAtStack) return [stack, ...page];
    if (cr2 !== undefined) return page;
    const blamed = first && blamedSelector(first);
    if (blamed !== undefined)
      return [
        entryInputs({ selector: blamed }, live),
        first?.vector === vectors.invalidTss ? [ringStackOf(live)] : gate(interrupt),
      ];
    return registers.cpl > 0 && !((first?.errorCode ?? 0) & SELECTOR_ERROR.idt)
      ? [[ringStackOf(live)], gate(interrupt)]
      : [gate(interrupt)];
  }
  const isString = /^(movs|stos|lods|scas|cmps)[bwdq]$/.test(instruction?.mnemonic ?? '');
  const flags =
    registers.flags & (first?.vector === vectors.debug ? FLAGS.TF : isString ? FLAGS.VM | FLAGS.DF : FLAGS.VM);
  if (flags) return [[{ kind: 'flags', mask: BigInt(flags) }]];

  if (clues?.handler) return [gate(clues.handler.vector, writeField(0n, gateLayout.offset, 0xffff_ffffn))];
  // Code and data of the kernel's own are meant to be mapped.
  if (cr2 !== undefined && clues?.isInImage) return isAtStack ? [stack, ...page] : page;
  if (cr2 === linearIp(registers) || !instruction) return [[{ kind: 'target' }], ...page];
  const isOfSelector =
    instruction.operation && 'selector' in instruction.operation && readsResetLdt(fault, instruction.operation);
  if (cr2 !== undefined && !isOfSelector) return [isAtStack ? stack : [{ kind: 'address' }], ...page];
  const { operation, accesses = [], control } = instruction;
  if (operation || control) return [selectorInputs(fault)];
  const hasSegment = ({ register }: Access): boolean =>
    registers.mode === 'long' || !isNull(registers.segments[register].selector);
  return accesses.length > 0 && accesses.every(hasSegment) ? [[{ kind: 'address' }]] : [];
}

/** Where the instruction has its selector from, or the value for a control register. */
export function selectorInputs({
  instruction,
  registers,
  chain: [first],
}: Fault): (MemoryInput | { readonly kind: 'operands' })[] {
  const { frame, operation, accesses = [] } = instruction ?? {};
  if (frame) {
    const isStack =
      operation &&
      'stack' in operation &&
      operation.stack >> 2 === (first?.errorCode ?? 0) >> 2 &&
      operation.stack !== operation.selector;
    const slot = isStack ? (operation.op === 'iret' ? 4 : 3) : 1;
    return [{ kind: 'linear', address: frame.address + BigInt(slot * frame.size), size: 2 }];
  }
  const read = accesses.find(({ kind }) => kind === 'read');
  // A far pointer has its selector last.
  const skipped = read && (operation?.op === 'jmp' || operation?.op === 'call') ? BigInt(read.size - 2) : 0n;
  return [
    read
      ? { kind: 'linear', address: linearAt(registers, read.register, read.offset + skipped), size: 2 }
      : { kind: 'operands' },
  ];
}

/** An empty entry may have been put in the wrong place, or be that of the wrong table. */
function pageInputs({ entries, physical }: Walk): CheckInput[][] {
  const [entry, above] = [entries.at(-1), entries.at(-2)];
  if (!entry) return [];
  const bits = ({ address, size }: PageEntry, mask: bigint): CheckInput[] => [
    { kind: 'physical', address, size, mask },
  ];
  if (physical !== undefined) {
    const denying = entries.filter(({ value, hasRights }) => hasRights && ~value & (PAGE.W | PAGE.U));
    return denying.toReversed().map((each) => bits(each, ~each.value & (PAGE.W | PAGE.U)));
  }
  const table: CheckInput[] = above ? bits(above, PAGE.FRAME) : [{ kind: 'register', name: 'cr3', mask: PAGE.FRAME }];
  return entry.value
    ? [bits(entry, PAGE.P), table]
    : [[emptyEntry('physical', pageOf(entry.address), 0x1000, entry.address, entry.size)], table];
}
