// The set-up as a Rust module, which needs only `core`.

import { hex, range } from '../../x86/numbers.ts';
import { MSR } from '../../x86/register-bits.ts';
import type { Listing } from '../formats/source-languages.ts';
import { descriptionOf, type Setup, type SetupFunction, type SetupTss, TSS_ALIGNMENT } from './setup.ts';
import { comment, heading, joined, numberText, paragraphs, TABLES, TSS_FIELDS_SIZE, tssMembers } from './text.ts';

const SIGNATURES: Readonly<Record<SetupFunction, string>> = {
  load: 'load(cpu: usize)',
  set_kernel_stack: 'set_kernel_stack(cpu: usize, top: *mut u8)',
  set_ist: 'set_ist(cpu: usize, number: usize, top: *mut u8)',
  enable_syscall: 'enable_syscall(entry: unsafe extern "C" fn(), flags_to_clear: u64)',
  enable_sysenter: 'enable_sysenter(entry: unsafe extern "C" fn(), stack_top: *mut u8)',
  enter_user: 'enter_user(entry: unsafe extern "C" fn(), stack_top: *mut u8, flags: usize) -> !',
};

const SAFETY: Readonly<Record<SetupFunction, string>> = {
  load: 'The caller runs in ring 0, and no other CPU uses this number.',
  set_kernel_stack: 'Nothing else may use that stack, or write this TSS meanwhile.',
  set_ist: 'Nothing else may use that stack, or write this TSS meanwhile.',
  enable_syscall: '`load` has run on this CPU, and the entry switches to a stack of the kernel.',
  enable_sysenter: '`load` has run on this CPU, and nothing else uses that stack.',
  enter_user: '`load` and `set_kernel_stack` have run, and ring 3 may use the code and the stack.',
};

const indent = (text: string): string => text.replace(/^(?=.)/gm, '    ');
const unsafeBlock = (...lines: (string | false | undefined)[]): string => `unsafe {\n${indent(joined(...lines))}\n}`;
const asm = (...parts: string[]): string => `asm!(\n${indent(joined(...parts.map((part) => `${part},`)))}\n);`;
const moves = (source: string, registers: string): string[] =>
  registers.split(' ').map((name) => `"mov ${name}, ${source}"`);

export function rust(setup: Setup): string {
  const { isLong, rows, tss, ldt, functions } = setup;
  const quads = (all: Listing['rows']): string =>
    joined(...all.map((row) => `    ${row.quad.replace(/\w{4}(?=(\w{4}){1,3}$)/g, '$&_')}, // ${row.comment}`));
  return paragraphs(
    comment('//!', heading(setup)),
    '#![allow(dead_code)]',
    'use core::arch::asm;\nuse core::mem::size_of;\nuse core::ptr::addr_of_mut;',
    joined(
      `pub const CPUS: usize = ${setup.cpus};`,
      ...setup.constants.map(({ name, value }) => `pub const ${name}: u16 = ${value};`),
    ),
    `const TABLE: [u64; ${rows.length}] = [\n${quads(rows)}\n];`,
    `${comment('///', TABLES)}\nstatic mut TABLES: [[u64; ${rows.length}]; CPUS] = [TABLE; CPUS];`,
    ldt && `static mut LOCAL_TABLE: [u64; ${ldt.length}] = [\n${quads(ldt)}\n];`,
    `#[repr(C, packed)]\nstruct Gdtr {\n    limit: u16,\n    base: usize,\n}\nconst _: () = assert!(size_of::<Gdtr>() == ${isLong ? 10 : 6}, "this table is for ${isLong ? 64 : 32}-bit code");`,
    tss && tasks(setup, tss),
    (tss || ldt) && setBase(setup),
    functions.some((name) => name.startsWith('enable')) &&
      `unsafe fn write_msr(number: u32, value: u64) {\n${indent(unsafeBlock(asm('"wrmsr"', 'in("ecx") number', 'in("eax") value as u32', 'in("edx") (value >> 32) as u32')))}\n}`,
    ...functions.map((name) =>
      joined(
        comment('///', descriptionOf(name, setup)),
        '///',
        '/// # Safety',
        comment('///', SAFETY[name]),
        `pub unsafe fn ${SIGNATURES[name]} {`,
        indent(bodies[name](setup)),
        '}',
      ),
    ),
    ...setup.omissions.map((text) => comment('//', text)),
  );
}

function tasks(setup: Setup, tss: SetupTss): string {
  const members = tssMembers(setup, tss);
  const rest = hex(tss.bytes.length - TSS_FIELDS_SIZE);
  const hasRest = tss.bytes.length > TSS_FIELDS_SIZE;
  return joined(
    '#[repr(C, packed)]\nstruct Tss {',
    ...members.map(
      ({ name, size, values }) =>
        `    ${name}: ${values.length > 1 ? `[u${8 * size}; ${values.length}]` : `u${8 * size}`},`,
    ),
    '}',
    `const _: () = assert!(size_of::<Tss>() == ${hex(TSS_FIELDS_SIZE)});`,
    '',
    '/// The alignment keeps the fields within one page.',
    `#[repr(C, align(${TSS_ALIGNMENT}))]\nstruct Task {\n    tss: Tss,`,
    hasRest && `    rest: [u8; ${rest}],`,
    '}',
    '',
    'const INITIAL_TSS: Task = Task {\n    tss: Tss {',
    ...members.map(
      ({ name, values }) =>
        `        ${name}: ${values.length > 1 ? `[${values.map(numberText).join(', ')}]` : numberText(values[0] ?? 0n)},`,
    ),
    '    },',
    hasRest && `    rest: ${tss.bitmapAt === undefined ? `[0; ${rest}]` : 'io_bitmap()'},`,
    '};',
    'static mut TASKS: [Task; CPUS] = [INITIAL_TSS; CPUS];',
    tss.bitmapAt !== undefined && `\n${bitmap(tss, tss.bitmapAt - TSS_FIELDS_SIZE, rest)}`,
  );
}

function bitmap({ openPorts }: SetupTss, start: number, size: string): string {
  const shifted = start > 0 ? `${hex(start)} + ` : '';
  return joined(
    '/// The ports that ring 3 may use, each run by its first and last.',
    `const OPEN_PORTS: &[(usize, usize)] = &[${openPorts.map(([first, last]) => `(${hex(first)}, ${hex(last)})`).join(', ')}];`,
    '',
    '/// A bit of 1 closes its port.',
    `const fn io_bitmap() -> [u8; ${size}] {`,
    `    let mut bytes = [0xff; ${size}];`,
    start > 0 &&
      `    let mut gap = 0;\n    while gap < ${hex(start)} {\n        bytes[gap] = 0;\n        gap += 1;\n    }`,
    '    let mut run = 0;',
    '    while run < OPEN_PORTS.len() {',
    '        let (mut port, last) = OPEN_PORTS[run];',
    '        while port <= last {',
    `            bytes[${shifted}port / 8] &= !(1 << (port % 8));`,
    '            port += 1;\n        }\n        run += 1;\n    }\n    bytes\n}',
  );
}

const setBase = ({ isLong }: Setup): string =>
  joined(
    '/// A linker cannot split an address over the fields of a descriptor. This clears a busy bit too.',
    'unsafe fn set_base(table: *mut u64, selector: u16, base: u64) {',
    '    let index = usize::from(selector / 8);',
    '    let low = TABLE[index] | (base & 0xff_ffff) << 16 | (base >> 24 & 0xff) << 56;',
    indent(
      unsafeBlock(
        'table.add(index).write_volatile(low);',
        isLong && 'table.add(index + 1).write_volatile(base >> 32);',
      ),
    ),
    '}',
  );

const bodies: Readonly<Record<SetupFunction, (setup: Setup) => string>> = {
  load: ({ isLong, limit, names, tss, ldt }) =>
    unsafeBlock(
      'let table = addr_of_mut!(TABLES[cpu]).cast::<u64>();',
      tss && `set_base(table, ${names.tss}, addr_of_mut!(TASKS[cpu]) as usize as u64);`,
      ldt && `set_base(table, ${names.ldt}, addr_of_mut!(LOCAL_TABLE) as usize as u64);`,
      `let gdtr = Gdtr {\n    limit: ${limit},\n    base: table as usize,\n};`,
      'asm!("lgdt [{}]", in(reg) &gdtr);',
      '// A far return loads CS, and needs no absolute address.',
      asm(
        '"push {}"',
        '"call 2f"',
        '"jmp 3f"',
        `"2: ${isLong ? 'retfq' : 'retf'}"`,
        '"3:"',
        `in(reg) usize::from(${names.code})`,
      ),
      isLong
        ? asm(
            ...moves('{0:e}', 'ds es ss'),
            ...moves('{1:e}', 'fs gs'),
            `in(reg) u32::from(${names.data})`,
            'in(reg) 0',
          )
        : asm(...moves('{0:e}', 'ds es fs gs ss'), `in(reg) u32::from(${names.data})`),
      tss && `asm!("ltr {:x}", in(reg) ${names.tss});`,
      ldt && `asm!("lldt {:x}", in(reg) ${names.ldt});`,
    ),
  set_kernel_stack: ({ isLong }) =>
    unsafeBlock(`TASKS[cpu].tss.${isLong ? 'rsp[0] = top as u64' : 'esp0 = top as u32'};`),
  set_ist: () => unsafeBlock('TASKS[cpu].tss.ist[number - 1] = top as u64;'),
  enable_syscall: ({ names }) =>
    joined(
      ...(['efer', 'star', 'lstar', 'sfmask'] as const).map(
        (name) => `const MSR_${name.toUpperCase()}: u32 = ${hex(MSR[name])};`,
      ),
      'const EFER_SCE: u64 = 1;',
      '// SYSRET adds 8 to the upper selector for SS, and 16 for CS.',
      `let star = u64::from(${names.userData} - 8) << 48 | u64::from(${names.code}) << 32;`,
      'let (low, high): (u32, u32);',
      unsafeBlock(
        'write_msr(MSR_STAR, star);',
        'write_msr(MSR_LSTAR, entry as usize as u64);',
        'write_msr(MSR_SFMASK, flags_to_clear);',
        'asm!("rdmsr", in("ecx") MSR_EFER, out("eax") low, out("edx") high);',
        'write_msr(MSR_EFER, u64::from(high) << 32 | u64::from(low) | EFER_SCE);',
      ),
    ),
  enable_sysenter: ({ names }) =>
    unsafeBlock(
      `write_msr(${hex(MSR.sysenterCs)}, u64::from(${names.code})); // SYSENTER_CS`,
      `write_msr(${hex(MSR.sysenterEsp)}, stack_top as usize as u64); // SYSENTER_ESP`,
      `write_msr(${hex(MSR.sysenterEip)}, entry as usize as u64); // SYSENTER_EIP`,
    ),
  enter_user: ({ isLong, names }) =>
    joined(
      '// The frame is SS, the stack pointer, the flags, CS and the entry. Bit 1 of the flags is always set.',
      unsafeBlock(
        asm(
          ...moves('{0:e}', isLong ? 'ds es' : 'ds es fs gs'),
          ...range(5).map((index) => `"push {${index}}"`),
          isLong ? '"iretq"' : '"iretd"',
          ...[
            `usize::from(${names.userData})`,
            'stack_top',
            'flags | 2',
            `usize::from(${names.userCode})`,
            'entry',
          ].map((value) => `in(reg) ${value}`),
          'options(noreturn)',
        ),
      ),
    ),
};
