// The set-up in C, which is C++ too, and the header that also serves the assembly.

import { hex, range } from '../../x86/numbers.ts';
import { MSR } from '../../x86/register-bits.ts';
import type { Listing } from '../formats/source-languages.ts';
import { descriptionOf, type Setup, type SetupFunction, type SetupTss, TSS_ALIGNMENT } from './setup.ts';
import {
  blockComment,
  heading,
  joined,
  numberText,
  paragraphs,
  portsText,
  TABLES,
  TSS_FIELDS_SIZE,
  tssMembers,
} from './text.ts';

const SIGNATURES: Readonly<Record<SetupFunction, string>> = {
  load: 'void gdt_load(unsigned cpu)',
  set_kernel_stack: 'void gdt_set_kernel_stack(unsigned cpu, void *top)',
  set_ist: 'void gdt_set_ist(unsigned cpu, unsigned number, void *top)',
  enable_syscall: 'void gdt_enable_syscall(void (*entry)(void), uint64_t flags_to_clear)',
  enable_sysenter: 'void gdt_enable_sysenter(void (*entry)(void), void *stack_top)',
  enter_user: 'void gdt_enter_user(void (*entry)(void), void *stack_top, uintptr_t flags)',
};

export function header(setup: Setup): string {
  return paragraphs(
    blockComment(heading(setup)),
    '#ifndef GDT_H\n#define GDT_H',
    joined(
      `#define GDT_CPUS ${setup.cpus}`,
      ...setup.constants.map(({ name, value }) => `#define GDT_${name} ${value}`),
    ),
    '#ifndef __ASSEMBLER__\n#include <stdint.h>',
    '#ifdef __cplusplus\nextern "C" {\n#endif',
    ...setup.functions.map((name) =>
      joined(
        blockComment(descriptionOf(name, setup)),
        `${name === 'enter_user' ? '__attribute__((noreturn)) ' : ''}${SIGNATURES[name]};`,
      ),
    ),
    ...setup.omissions.map((text) => blockComment(`gdt_${text}`)),
    '#ifdef __cplusplus\n}\n#endif\n#endif\n#endif',
  );
}

/** It starts with its own copy of the header, so that it builds whatever the header is called. */
export function c(setup: Setup): string {
  const { isLong, rows, tss, ldt, functions } = setup;
  const quads = (all: Listing['rows']): string => joined(...all.map((row) => `    ${row.quad}, /* ${row.comment} */`));
  return paragraphs(
    header(setup).trimEnd(),
    '#ifdef __cplusplus\n#define CHECK_LAYOUT static_assert\n#else\n#define CHECK_LAYOUT _Static_assert\n#endif',
    `CHECK_LAYOUT(sizeof(void *) == ${isLong ? 8 : 4}, "this table is for ${isLong ? 64 : 32}-bit code");`,
    `static const uint64_t gdt[${rows.length}] = {\n${quads(rows)}\n};`,
    joined(
      blockComment(`${TABLES} Being volatile, the copies are made with no SSE and no memcpy.`),
      `static volatile uint32_t tables[GDT_CPUS][2 * ${rows.length}] __attribute__((aligned(8)));`,
    ),
    ldt && `static uint64_t ldt[${ldt.length}] __attribute__((aligned(8))) = {\n${quads(ldt)}\n};`,
    `struct __attribute__((packed)) gdtr {\n    uint16_t limit;\n    uintptr_t base;\n};\nCHECK_LAYOUT(sizeof(struct gdtr) == ${isLong ? 10 : 6}, "LGDT reads a limit and then a base");`,
    tss && tasks(setup, tss),
    'static void check_range(unsigned index, unsigned count)\n{\n    if (index >= count)\n        __builtin_trap();\n}',
    (tss || ldt) && setBase(setup),
    functions.some((name) => name.startsWith('enable')) &&
      'static void write_msr(uint32_t number, uint64_t value)\n{\n    __asm__ volatile("wrmsr" : : "c"(number), "a"((uint32_t)value), "d"((uint32_t)(value >> 32)));\n}',
    ...functions.map((name) => `${SIGNATURES[name]}\n{\n${bodies[name](setup).replace(/^(?=.)/gm, '    ')}\n}`),
  );
}

function tasks(setup: Setup, tss: SetupTss): string {
  const members = tssMembers(setup, tss);
  const rest = tss.bytes.length - TSS_FIELDS_SIZE;
  const initial = members.map(({ name, values }) => {
    const text = values.map(numberText).join(', ');
    return `    ${values.length > 1 ? `{${text}}` : text}, /* ${name} */ \\`;
  });
  return joined(
    'struct __attribute__((packed)) tss {',
    ...members.map(
      ({ name, size, values }) => `    uint${8 * size}_t ${name}${values.length > 1 ? `[${values.length}]` : ''};`,
    ),
    '};',
    `CHECK_LAYOUT(sizeof(struct tss) == ${hex(TSS_FIELDS_SIZE)}, "the CPU reads a TSS of this size");`,
    'CHECK_LAYOUT(__builtin_offsetof(struct tss, io_map_base) == 0x66, "the I/O map base comes last");',
    '',
    '#define INITIAL_TSS { \\',
    ...initial,
    '}',
    '',
    '/* The alignment keeps the fields within one page. */',
    `static volatile struct __attribute__((aligned(${TSS_ALIGNMENT}))) task {`,
    '    struct tss tss;',
    rest > 0 &&
      `    uint8_t rest[${hex(rest)}]; /* up to the limit${tss.bitmapAt === undefined ? '' : ', with the I/O bitmap'} */`,
    '} tasks[GDT_CPUS] = {',
    ...range(setup.cpus).map(() => `    {INITIAL_TSS${rest > 0 ? ', {0}' : ''}},`),
    '};',
    tss.bitmapAt !== undefined && `\n${bitmap(tss, tss.bitmapAt)}`,
  );
}

function bitmap(tss: SetupTss, start: number): string {
  return joined(
    blockComment(`A bit of 1 closes its port to ring 3. Open ports: ${portsText(tss)}.`),
    'static void fill_io_bitmap(volatile uint8_t *bitmap)\n{',
    `    for (unsigned byte = 0; byte < ${hex(tss.bytes.length - start)}; byte++)\n        bitmap[byte] = 0xff;`,
    ...tss.openPorts.map(
      ([first, last]) =>
        `    for (unsigned port = ${hex(first)}; port <= ${hex(last)}; port++)\n        bitmap[port / 8] = (uint8_t)(bitmap[port / 8] & ~(1u << port % 8));`,
    ),
    '}',
  );
}

const setBase = ({ isLong }: Setup): string =>
  joined(
    '/* A linker cannot split an address over the fields of a descriptor. */',
    'static void set_base(volatile uint32_t *table, unsigned selector, uintptr_t base)\n{',
    '    volatile uint32_t *entry = &table[selector / 8 * 2];',
    '    entry[0] = entry[0] | (uint32_t)(base << 16);',
    '    entry[1] = entry[1] | (uint32_t)(base >> 16 & 0xff) | (uint32_t)(base & 0xff000000);',
    isLong && '    entry[2] = (uint32_t)(base >> 32);',
    '}',
  );

/** An asm statement, with one instruction to a line. */
function asm(instructions: readonly string[], inputs: string): string {
  const lines = instructions.map((line, index) => `    "${line}${index < instructions.length - 1 ? '\\n\\t' : ''}"`);
  return joined('__asm__ volatile(', ...lines, `    : : ${inputs} : "memory");`);
}

const moves = (operand: string, registers: string): string[] =>
  registers.split(' ').map((name) => `mov ${operand}, %%${name}`);

function load({ isLong, rows, limit, names, tss, ldt }: Setup): string {
  const bitmapAt = tss?.bitmapAt === undefined ? undefined : tss.bitmapAt - TSS_FIELDS_SIZE;
  const farReturn = ['push %0', 'call 1f', 'jmp 2f', `1: ${isLong ? 'lretq' : 'lret'}`, '2:'];
  return joined(
    'check_range(cpu, GDT_CPUS);',
    'volatile uint32_t *table = tables[cpu];',
    `for (unsigned entry = 0; entry < ${rows.length}; entry++) {`,
    '    table[2 * entry] = (uint32_t)gdt[entry];',
    '    table[2 * entry + 1] = (uint32_t)(gdt[entry] >> 32);',
    '}',
    bitmapAt !== undefined && `fill_io_bitmap(&tasks[cpu].rest[${numberText(BigInt(bitmapAt))}]);`,
    tss && `set_base(table, GDT_${names.tss}, (uintptr_t)&tasks[cpu]);`,
    ldt && `set_base(table, GDT_${names.ldt}, (uintptr_t)ldt);`,
    '',
    `struct gdtr gdtr = {${limit}, (uintptr_t)table};`,
    '__asm__ volatile("lgdt %0" : : "m"(gdtr) : "memory");',
    `/* A far return loads CS, and needs no absolute address.${isLong ? ' Its pushes stay clear of a red zone.' : ''} */`,
    asm(
      isLong ? ['lea -128(%%rsp), %%rsp', ...farReturn, 'lea 128(%%rsp), %%rsp'] : farReturn,
      `"i"(GDT_${names.code})`,
    ),
    isLong
      ? asm([...moves('%0', 'ds es ss'), ...moves('%1', 'fs gs')], `"r"(GDT_${names.data}), "r"(0)`)
      : asm(moves('%0', 'ds es fs gs ss'), `"r"(GDT_${names.data})`),
    tss && `__asm__ volatile("ltr %w0" : : "r"(GDT_${names.tss}) : "memory");`,
    ldt && `__asm__ volatile("lldt %w0" : : "r"(GDT_${names.ldt}) : "memory");`,
  );
}

const bodies: Readonly<Record<SetupFunction, (setup: Setup) => string>> = {
  load,
  set_kernel_stack: ({ isLong }) =>
    `check_range(cpu, GDT_CPUS);\ntasks[cpu].tss.${isLong ? 'rsp[0]' : 'esp0'} = (uintptr_t)top;`,
  set_ist: () =>
    'check_range(cpu, GDT_CPUS);\ncheck_range(number - 1, 7);\ntasks[cpu].tss.ist[number - 1] = (uintptr_t)top;',
  enable_syscall: ({ names }) =>
    joined(
      'enum { EFER_SCE = 1 };',
      'uint32_t low, high;',
      '/* SYSRET adds 8 to the upper selector for SS, and 16 for CS. */',
      `write_msr(${hex(MSR.star)} /* STAR */, (uint64_t)(GDT_${names.userData} - 8) << 48 | (uint64_t)GDT_${names.code} << 32);`,
      `write_msr(${hex(MSR.lstar)} /* LSTAR */, (uintptr_t)entry);`,
      `write_msr(${hex(MSR.sfmask)} /* SFMASK */, flags_to_clear);`,
      `__asm__ volatile("rdmsr" : "=a"(low), "=d"(high) : "c"(${hex(MSR.efer)} /* EFER */));`,
      `write_msr(${hex(MSR.efer)} /* EFER */, (uint64_t)high << 32 | low | EFER_SCE);`,
    ),
  enable_sysenter: ({ names }) =>
    joined(
      `write_msr(${hex(MSR.sysenterCs)} /* SYSENTER_CS */, GDT_${names.code});`,
      `write_msr(${hex(MSR.sysenterEsp)} /* SYSENTER_ESP */, (uintptr_t)stack_top);`,
      `write_msr(${hex(MSR.sysenterEip)} /* SYSENTER_EIP */, (uintptr_t)entry);`,
    ),
  enter_user: ({ isLong, names }) =>
    joined(
      '/* The frame is SS, the stack pointer, the flags, CS and the entry. Bit 1 of the flags is always set. */',
      asm(
        [
          ...moves('%k0', isLong ? 'ds es' : 'ds es fs gs'),
          ...range(5).map((index) => `push %${index}`),
          isLong ? 'iretq' : 'iret',
        ],
        `"r"((uintptr_t)GDT_${names.userData}), "r"(stack_top), "r"(flags | 2), "i"(GDT_${names.userCode}), "r"(entry)`,
      ),
      '__builtin_unreachable();',
    ),
};
