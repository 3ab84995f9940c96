// A page fault whose cause is an entry, or the way that paging was turned on.

import type { PagingMistake, Place } from '../../capture/clues.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import { placeText } from '../../capture/history/event-text.ts';
import { latestOf } from '../../capture/history/events.ts';
import { listed } from '../../x86/describe.ts';
import { hex, range } from '../../x86/numbers.ts';
import type { PageEntry, Walk } from '../../x86/paging.ts';
import { CR4, EFER, MSR, PAGE } from '../../x86/register-bits.ts';
import { linearAt, linearIp } from '../../x86/registers.ts';
import { PAGE_ERROR } from '../../x86/vectors.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { cause, ownEvents, placeOf, rootCause } from './cause.ts';

/** The next instructions after one that changes the mapping. */
const AT_ONCE = 32n;

export const entryText = ({ level, index }: PageEntry): string => `${level} entry ${index}`;

export function pagePatch(entry: PageEntry, after: bigint): Patch {
  const { address, size, value } = entry;
  return {
    kind: 'physical',
    where: entryText(entry),
    address,
    size,
    before: value,
    after,
    loose: PAGE.ACCESSED | PAGE.DIRTY,
  };
}

/** Why the address is not mapped, as a clause. */
export function absence({ entries }: Walk): string {
  const last = entries.at(-1);
  if (!last) return 'it is not canonical';
  return `${entryText(last)} (at ${hex(last.address)}) is ${last.value ? `${hex(last.value)}, with the present bit (bit 0) clear` : 'empty'}`;
}

const isFetch = ({ registers, instruction }: Fault, { linear }: Walk): boolean =>
  linear >= linearIp(registers) && linear < linearIp(registers) + BigInt(instruction?.length ?? 15);

/** The CPU's own accesses to a table or a stack have other rules. */
function isOfInstruction(fault: Fault, walk: Walk): boolean {
  const { registers, instruction, interrupt } = fault;
  const touches = instruction?.accesses?.some(({ register, offset, size }) => {
    const reach = walk.linear - linearAt(registers, register, offset);
    return reach >= 0n && reach < size;
  });
  return interrupt === undefined && (touches === true || isFetch(fault, walk));
}

function slipWords(
  mistake: PagingMistake,
  { registers }: Fault,
  at?: bigint,
): [problem: string, fix: string, patch?: Patch] {
  const { cr3, cr4, efer } = registers;
  const setCr4 = (after: bigint): Patch | undefined =>
    at === undefined ? undefined : { kind: 'cr4', where: 'CR4', before: cr4, after, at };
  if (mistake.kind === 'needless-pae')
    return [
      'The tables have the 4-byte entries of 32-bit paging, but CR4.PAE is set',
      'clear CR4.PAE (bit 5), or build tables of 8-byte entries',
      setCr4(cr4 & ~CR4.PAE),
    ];
  if (mistake.kind === 'control') {
    const names = { PAE: 'CR4.PAE (bit 5)', PSE: 'CR4.PSE (bit 4)', LME: 'EFER.LME (bit 8)' };
    const [only] = mistake.missing;
    const kind = mistake.missing.includes('LME')
      ? 'the four levels of long mode'
      : only === 'PAE'
        ? 'the 8-byte entries of PAE paging'
        : 'a 4 MiB page';
    const bits = listed(mistake.missing.map((name) => names[name]));
    const patch: Patch | undefined =
      mistake.missing.length > 1 || at === undefined
        ? undefined
        : only === 'LME'
          ? { kind: 'msr', number: MSR.efer, where: 'EFER', before: efer, after: efer | EFER.LME, at }
          : setCr4(cr4 | CR4[only ?? 'PAE']);
    return [
      `The tables have ${kind}, but ${bits} ${mistake.missing.length > 1 ? 'are' : 'is'} clear`,
      `set ${bits} before CR0.PG`,
      patch,
    ];
  }
  if (mistake.kind === 'wide') {
    const { level, size } = mistake.entry;
    return [
      `The ${level} has an entry every ${2 * size} bytes, and the CPU reads one every ${size}`,
      `make an entry exactly ${size} bytes: add up its bit fields`,
    ];
  }
  const { kind, entry, meant } = mistake;
  const frame = (entry?.value ?? cr3) & PAGE.FRAME;
  const shift = range(11).findIndex((less) => meant.address << BigInt(less + 1) === frame) + 1 || 12;
  const holder = entry ? `${entryText(entry)} is ${hex(entry.value)}` : `CR3 is ${hex(cr3)}`;
  const table = `${hex(meant.address)}${meant.symbol ? ` (${meant.symbol})` : ''}`;
  const after = meant.address | (kind === 'shifted-right' ? 3n : (entry?.value ?? 0n) & 0xfffn) | (entry ? PAGE.P : 0n);
  const patch: Patch | undefined = entry
    ? pagePatch(entry, after)
    : at === undefined
      ? undefined
      : { kind: 'cr3', where: 'CR3', before: cr3, after: meant.address, at };
  const words: Record<typeof kind, [string, string]> = {
    'shifted-left': [
      `its frame is the address ${table} shifted left by ${shift}`,
      `${shift === 12 ? 'a 20-bit frame field takes the address shifted right by 12, and a whole entry takes it as it is' : 'the fields below the frame have to take exactly 12 bits'}: ${hex(after)}`,
    ],
    'shifted-right': [
      `that is the frame number of ${table}, not its address`,
      `write the address itself, with the flags in its low 12 bits: ${hex(after)}`,
    ],
    virtual: [
      `that is a virtual address, and the CPU needs the physical one, ${table}`,
      `subtract the kernel's virtual offset: ${hex(entry ? after : meant.address)}`,
    ],
    unaligned: [
      `the table at ${table} is not aligned to 4096 bytes, and the CPU drops the low 12 bits of its address`,
      'align every page table to 4096 bytes',
    ],
    absent: ['its present bit (bit 0) is clear', `set the present bit: ${hex(after)}`],
  };
  return [`${holder}: ${words[kind][0]}`, words[kind][1], kind === 'unaligned' ? undefined : patch];
}

/** If the CPU crashed right behind that instruction, the history has only its effect. */
function pagingOn(context: RuleContext): Place | undefined {
  const event = latestOf(ownEvents(context, 'paging'));
  return event && (placeOf(event) ?? faultOf(context)?.clues?.lastRuns?.cr0);
}

/** The code that runs is not mapped, or is mapped to other memory. */
function lostCode(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const { walk, displaced, pagingMistake, lastRuns, isInImage } = fault?.clues ?? {};
  if (!fault || !walk || fault.interrupt !== undefined || fault.clues?.handler) return [];
  if (!displaced && (walk.physical !== undefined || !isFetch(fault, walk))) return [];
  const ip = linearIp(fault.registers);
  const paging = pagingOn(context);
  const isJustAfter = (address?: bigint): boolean => address !== undefined && ip > address && ip - address < AT_ONCE;
  const change =
    displaced || isJustAfter(paging?.address)
      ? paging
      : isJustAfter(lastRuns?.cr3?.address)
        ? lastRuns?.cr3
        : undefined;
  if (!change && !pagingMistake && !isInImage) return [];
  const when = change
    ? `${change === paging ? 'Paging was turned on' : 'CR3 was loaded'} at ${placeText(change)}, and the`
    : 'The';
  const lead = displaced
    ? `${when} running code at ${hex(displaced.linear)} is mapped to other memory, ${hex(displaced.physical ?? 0n)}`
    : `${when} ${change ? 'running ' : ''}code at ${hex(ip)} is not mapped`;
  if (fault.registers.cr3 === 0n)
    return rootCause(
      `${lead}. CR3 is 0x0${context.capture.isComplete && !lastRuns?.cr3 ? ': the kernel never loaded it' : ''}.`,
      'load CR3 with the physical address of the top table first; check the order of the operands',
      { at: placeOf(change) },
    );
  if ((fault.chain[0]?.errorCode ?? 0) & PAGE_ERROR.reserved && !pagingMistake) return [];
  const leaf = displaced?.entries.at(-1);
  const [problem, fix, patch] = pagingMistake
    ? slipWords(pagingMistake, fault, paging?.address)
    : leaf
      ? [
          `${entryText(leaf)} is ${hex(leaf.value)}`,
          'map that code one to one: an entry holds the physical address of its page',
        ]
      : [
          absence(walk),
          change === paging
            ? 'map the code that turns paging on one to one, and jump to other addresses only afterwards'
            : "map the kernel's code in this address space, at the address that it runs at",
        ];
  return rootCause(`${lead}. ${problem.replace(/^page/, 'Page')}.`, fix, { at: placeOf(change), patch });
}

function forbidden(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const { walk, pagingMistake } = fault?.clues ?? {};
  if (!fault || !walk) return [];
  const { errorCode = 0 } = fault.chain[0] ?? {};
  const { cpl, cr4, efer } = fault.registers;
  const at = hex(walk.linear);
  const reserved = walk.entries.find((entry) => entry.reserved && entry.value & PAGE.P);
  if (reserved && errorCode & PAGE_ERROR.reserved) {
    const bit = reserved.reserved.toString(2).length - 1;
    const isNx = reserved.reserved === PAGE.NX && !(efer & EFER.NXE);
    const why = isNx
      ? 'the no-execute bit (bit 63), which is reserved while EFER.NXE is clear'
      : bit > 12 && bit < 30
        ? `bit ${bit}, so its large page is not aligned to its size`
        : `the reserved bit ${bit}`;
    const after = reserved.value & ~reserved.reserved;
    return rootCause(
      `For ${at}, ${entryText(reserved)} is ${hex(reserved.value)}, with ${why}.`,
      `${isNx ? 'set EFER.NXE (bit 11) first, or ' : ''}clear that: ${hex(after)}`,
      {
        patch: isNx
          ? {
              kind: 'msr',
              number: MSR.efer,
              where: 'EFER',
              before: efer,
              after: efer | EFER.NXE,
              at: pagingOn(context)?.address,
            }
          : pagePatch(reserved, after),
      },
    );
  }
  const wide =
    errorCode & PAGE_ERROR.reserved ? walk.entries.find(({ value }) => (value & PAGE.FRAME) >> 40n) : undefined;
  if (wide)
    return rootCause(
      `For ${at}, ${entryText(wide)} is ${hex(wide.value)}, which is too high for a physical address.`,
      'put a physical address in the entry, and no virtual one',
      { patch: pagingMistake && slipWords(pagingMistake, fault)[2] },
    );
  if (!isOfInstruction(fault, walk)) return [];
  if (walk.physical === undefined) {
    if (!pagingMistake) return [];
    const [problem, fix, patch] = slipWords(pagingMistake, fault);
    return cause(context, `${at} is not mapped. ${problem.replace(/^page/, 'Page')}.`, fix, { patch });
  }
  const rights = walk.entries.filter(({ hasRights }) => hasRights);
  const needs = [
    { applies: cpl === 3, bit: PAGE.U, wanted: PAGE.U, name: 'the user bit (bit 2)', act: 'Ring 3 may not reach' },
    {
      applies: errorCode & PAGE_ERROR.write,
      bit: PAGE.W,
      wanted: PAGE.W,
      name: 'the write bit (bit 1)',
      act: 'The CPU may not write to',
    },
    {
      applies: isFetch(fault, walk),
      bit: PAGE.NX,
      wanted: 0n,
      name: 'the no-execute bit (bit 63)',
      act: 'The CPU may not run the code at',
    },
  ];
  for (const { applies, bit, wanted, name, act } of needs) {
    const wrong = applies ? rights.filter(({ value }) => (value & bit) !== wanted) : [];
    const [first] = wrong;
    if (!first) continue;
    const verb = wanted ? 'set' : 'clear';
    const isPage = wrong.includes(rights.at(-1) as PageEntry);
    return (isPage ? cause.bind(null, context) : rootCause)(
      `${act} ${at}: ${name} is ${wanted ? 'clear' : 'set'} in ${listed(wrong.map(entryText))}.${isPage ? '' : ' The page itself allows it, but every level has to.'}`,
      `${isPage ? 'if that access is meant, ' : ''}${verb} the bit ${wrong.length > 1 ? 'at each of these levels' : `there: ${hex(first.value ^ bit)}`}`,
      { patch: pagePatch(first, first.value ^ bit) },
    );
  }
  const guard = isFetch(fault, walk) ? 'SMEP' : 'SMAP';
  return cpl < 3 && cr4 & CR4[guard] && rights.every(({ value }) => value & PAGE.U)
    ? cause(
        context,
        `${at} is a user page, and CR4.${guard} keeps ring 0 from it.`,
        guard === 'SMAP'
          ? "put STAC and CLAC around a meant access, or clear the user bit of the kernel's own pages"
          : "clear the user bit of the kernel's code pages",
      )
    : [];
}

function unpaged(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const [store] = ownEvents(context, 'stray-store');
  const fix = "until paging is on, subtract the kernel's virtual offset from every address, the stack pointer's too";
  // Zeros, run as code, store too.
  if (store?.target && fault?.clues?.unpaged === undefined) {
    const { used, meant } = store.target;
    const message = `Paging was off when the instruction at ${placeText(store)} wrote to the higher-half address ${hex(used)}${meant.symbol ? ` (${meant.symbol})` : ''}. That data is at ${hex(meant.address)}, so the write was lost.`;
    return fault
      ? rootCause(message, fix, { at: placeOf(store) })
      : [{ severity: 'warning', subjects: ['entry higher half'], selector: null, message, fix, at: placeOf(store) }];
  }
  const physical = fault?.clues?.unpaged;
  return fault && physical !== undefined
    ? rootCause(
        `The CPU went to the higher-half address ${hex(linearIp(fault.registers))} while paging was off. That code is at ${hex(physical)}.`,
        `turn paging on first; ${fix}`,
      )
    : [];
}

export const unpagedRule: Rule = {
  id: 'address-before-paging',
  severity: 'error',
  summary: 'A higher-half address is used while paging is off.',
  explanation:
    "A store or a jump went to an address at which the kernel's ELF file is linked and not loaded. A lost store is a warning if no crash follows.",
  check: unpaged,
};

export const lostCodeRule: Rule = {
  id: 'code-unmapped',
  severity: 'error',
  summary: "The kernel's own code is not mapped.",
  explanation:
    'The page tables are walked, and tried under other readings: another paging mode, a shifted frame, a virtual address, a table that is not aligned.',
  check: lostCode,
};

export const pageEntryRule: Rule = {
  id: 'page-entry',
  severity: 'error',
  summary: 'An entry of a page table forbids the access, or is malformed.',
  explanation: 'An access needs the right at every level. An address that is simply not mapped is an `other-crash`.',
  check: forbidden,
};
