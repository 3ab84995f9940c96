// The set-up's functions as instructions, in NASM's syntax and with the C calling convention.

import { hex } from '../../x86/numbers.ts';
import { MSR } from '../../x86/register-bits.ts';
import type { Setup, SetupFunction } from './setup.ts';

/** A line is an instruction, a label that ends in a colon, or a comment that starts with a semicolon. */
type Lines = readonly string[];

export function instructionsOf(name: SetupFunction, setup: Setup): Lines {
  return (setup.isLong ? LONG : PROTECTED)[name]?.(setup) ?? [];
}

const moves = (source: string, registers: string): Lines =>
  registers.split(' ').map((name) => `mov ${name}, ${source}`);
const writeMsr = (name: keyof typeof MSR, title: string): Lines => [`mov ecx, ${hex(MSR[name])} ; ${title}`, 'wrmsr'];
const checkCpu = (register: string): Lines => [`cmp ${register}, GDT_CPUS`, 'jae out_of_range'];

/** Fills in the base of the descriptor that `table` holds for a role, from the address in EAX or RAX. */
function setBase({ isLong, names }: Setup, role: 'tss' | 'ldt', table: string): Lines {
  const [byte, address] = [
    (offset: number): string => `[${table} + GDT_${names[role]} + ${offset}]`,
    isLong ? 'rax' : 'eax',
  ];
  return [
    `mov ${byte(2)}, ax`,
    `shr ${address}, 16`,
    `mov ${byte(4)}, al`,
    `mov ${byte(7)}, ah`,
    ...(isLong ? ['shr rax, 16', `mov ${byte(8)}, eax`] : []),
    ...(role === 'tss' ? [`and byte ${byte(5)}, 0xfd ; LTR needs the busy bit clear`] : []),
  ];
}

const SPLIT = '; A linker cannot split an address over the fields of a descriptor.';

function loadSegments({ isLong, names, tss, ldt }: Setup): Lines {
  return [
    `mov eax, GDT_${names.data}`,
    ...(isLong
      ? [...moves('eax', 'ds es ss'), 'xor eax, eax', ...moves('eax', 'fs gs')]
      : moves('eax', 'ds es fs gs ss')),
    ...(tss ? [`mov eax, GDT_${names.tss}`, 'ltr ax'] : []),
    ...(ldt ? [`mov eax, GDT_${names.ldt}`, 'lldt ax'] : []),
    '; Return by a far return, which loads CS.',
    `pop ${isLong ? 'rax' : 'eax'}`,
    `push GDT_${names.code}`,
    `push ${isLong ? 'rax' : 'eax'}`,
    isLong ? 'retfq' : 'retf',
  ];
}

const LONG_TSS = ['imul eax, edi, TSS_STRIDE', 'lea rcx, [rel tasks]', 'add rax, rcx'];

const LONG: Partial<Record<SetupFunction, (setup: Setup) => Lines>> = {
  load: (setup) => [
    ...checkCpu('edi'),
    'imul edx, edi, TABLE_SIZE',
    'lea rcx, [rel gdt]',
    'add rdx, rcx',
    ...(setup.tss ? [SPLIT, ...LONG_TSS, ...setBase(setup, 'tss', 'rdx')] : []),
    ...(setup.ldt ? ['lea rax, [rel ldt]', ...setBase(setup, 'ldt', 'rdx')] : []),
    'push rdx',
    'sub rsp, 8',
    `mov word [rsp + 6], ${setup.limit}`,
    'lgdt [rsp + 6]',
    'add rsp, 16',
    ...loadSegments(setup),
  ],
  set_kernel_stack: () => [...checkCpu('edi'), ...LONG_TSS, 'mov [rax + 4], rsi ; RSP0', 'ret'],
  set_ist: () => [
    ...checkCpu('edi'),
    'sub esi, 1',
    'cmp esi, 7',
    'jae out_of_range',
    ...LONG_TSS,
    'mov [rax + rsi * 8 + 0x24], rdx',
    'ret',
  ],
  enable_syscall: ({ names }) => [
    '; SYSRET adds 8 to the upper selector for SS, and 16 for CS.',
    'xor eax, eax',
    `mov edx, ((GDT_${names.userData} - 8) << 16) | GDT_${names.code}`,
    ...writeMsr('star', 'STAR'),
    ...['mov eax, edi', 'mov rdx, rdi', 'shr rdx, 32', ...writeMsr('lstar', 'LSTAR')],
    ...['mov eax, esi', 'mov rdx, rsi', 'shr rdx, 32', ...writeMsr('sfmask', 'SFMASK')],
    ...[`mov ecx, ${hex(MSR.efer)} ; EFER`, 'rdmsr', 'or eax, 1 ; SCE', 'wrmsr', 'ret'],
  ],
  enter_user: ({ names }) => [
    `mov eax, GDT_${names.userData}`,
    ...moves('eax', 'ds es'),
    'or rdx, 2 ; this flag is always set',
    ...['push rax', 'push rsi', 'push rdx', `push GDT_${names.userCode}`, 'push rdi', 'iretq'],
  ],
};

/** 32-bit code has no addressing from EIP, so a call gives ECX an address to count from. */
const HERE = ['call .here', '.here:', 'pop ecx'];
const PROTECTED_TSS = ['imul eax, [esp + 4], TSS_STRIDE', 'lea eax, [eax + ecx + tasks - .here]'];

const PROTECTED: typeof LONG = {
  load: (setup) => [
    ...checkCpu('dword [esp + 4]'),
    ...HERE,
    'imul edx, [esp + 4], TABLE_SIZE',
    'lea edx, [edx + ecx + gdt - .here]',
    ...(setup.tss ? [SPLIT, ...PROTECTED_TSS, ...setBase(setup, 'tss', 'edx')] : []),
    ...(setup.ldt ? ['lea eax, [ecx + ldt - .here]', ...setBase(setup, 'ldt', 'edx')] : []),
    'push edx',
    'sub esp, 4',
    `mov word [esp + 2], ${setup.limit}`,
    'lgdt [esp + 2]',
    'add esp, 8',
    ...loadSegments(setup),
  ],
  set_kernel_stack: () => [
    ...checkCpu('dword [esp + 4]'),
    ...HERE,
    ...PROTECTED_TSS,
    'mov edx, [esp + 8]',
    'mov [eax + 4], edx ; ESP0',
    'ret',
  ],
  enable_sysenter: ({ names }) => [
    'xor edx, edx',
    ...[`mov eax, GDT_${names.code}`, ...writeMsr('sysenterCs', 'SYSENTER_CS')],
    ...['mov eax, [esp + 8]', ...writeMsr('sysenterEsp', 'SYSENTER_ESP')],
    ...['mov eax, [esp + 4]', ...writeMsr('sysenterEip', 'SYSENTER_EIP'), 'ret'],
  ],
  enter_user: ({ names }) => [
    ...['mov ecx, [esp + 4]', 'mov edx, [esp + 8]', 'mov ebx, [esp + 12]'],
    `mov eax, GDT_${names.userData}`,
    ...moves('eax', 'ds es fs gs'),
    'or ebx, 2 ; this flag is always set',
    ...['push eax', 'push edx', 'push ebx', `push GDT_${names.userCode}`, 'push ecx', 'iretd'],
  ],
};
