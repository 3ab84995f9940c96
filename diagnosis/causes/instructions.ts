// An instruction that the CPU refuses in the state that it is in.

import { hex } from '../../x86/numbers.ts';
import { CR0, CR4, EFER, MSR } from '../../x86/register-bits.ts';
import { linearAt, linearIp } from '../../x86/registers.ts';
import { GP, vectors } from '../../x86/vectors.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { cause } from './cause.ts';

const { invalidOpcode: UD, deviceNotAvailable: NM } = vectors;
const [SSE, VECTOR, FLOAT] = [
  /^S?SSE|^AES|^PCLMUL/,
  /^AVX|^FMA|^XSAVE/,
  /^S?SSE|^AVX|^FPU|^MMX|^FXSR|^XSAVE|^CMOV.+FPU/,
];
const OPTIONAL = /^(BMI|AVX|SSE4|SSSE3|POPCNT|MOVBE|RDRAND|RDSEED|ADX|FMA|AES|SHA|SMAP|RDTSCP|RDPID|INVPCID)/;
const NO_SSE = ', or compile without SSE (-mgeneral-regs-only)';

interface Need {
  readonly vector: number;
  readonly features: RegExp;
  readonly register: 'cr0' | 'cr4' | 'efer';
  readonly name: string;
  readonly bit: bigint;
  /** Whether the instruction needs the bit to be clear. */
  readonly clear?: boolean;
  readonly more?: string;
}

// Intel SDM volume 2, under each instruction's exceptions.
const needs: readonly Need[] = [
  { vector: UD, features: /^S?SSE|^MMX/, register: 'cr0', name: 'EM', bit: CR0.EM, clear: true, more: NO_SSE },
  { vector: UD, features: SSE, register: 'cr4', name: 'OSFXSR', bit: CR4.OSFXSR, more: NO_SSE },
  { vector: UD, features: VECTOR, register: 'cr4', name: 'OSXSAVE', bit: CR4.OSXSAVE },
  { vector: UD, features: /^FSGSBASE/, register: 'cr4', name: 'FSGSBASE', bit: CR4.FSGSBASE, more: ', or use the MSR' },
  { vector: UD, features: /^SYSCALL/, register: 'efer', name: 'SCE', bit: EFER.SCE },
  { vector: NM, features: FLOAT, register: 'cr0', name: 'EM', bit: CR0.EM, clear: true },
  { vector: NM, features: FLOAT, register: 'cr0', name: 'TS', bit: CR0.TS, clear: true, more: ': CLTS does it' },
];

function missingBit(context: RuleContext): Draft[] {
  const { instruction, chain = [], registers } = faultOf(context) ?? {};
  if (!instruction || !registers) return [];
  const need = needs.find(
    ({ vector, features, register, bit, clear }) =>
      vector === chain[0]?.vector &&
      instruction.features?.some((each) => features.test(each)) &&
      Boolean(registers[register] & bit) === Boolean(clear),
  );
  if (!need) return [];
  const { register, bit, clear, more = '' } = need;
  const name = `${register.toUpperCase()}.${need.name} (bit ${bit.toString(2).length - 1})`;
  const before = registers[register];
  const common = { where: register.toUpperCase(), before, after: before ^ bit };
  const patch: Patch =
    register === 'efer'
      ? { ...common, kind: 'msr', number: MSR.efer }
      : { ...common, kind: register, at: linearIp(registers) };
  return cause(
    context,
    `${instruction.mnemonic?.toUpperCase()} needs ${name} to be ${clear ? 'clear' : 'set'}, and it is not.`,
    `${clear ? 'clear' : 'set'} ${name} first${more}`,
    { patch },
  );
}

function unsuited(context: RuleContext): Draft[] {
  const { instruction, chain = [], registers } = faultOf(context) ?? {};
  if (!instruction || !registers) return [];
  const { text, mnemonic = '', accesses = [], features = [] } = instruction;
  const { vector, errorCode } = chain[0] ?? {};
  const name = mnemonic.toUpperCase();
  if (vector === UD && /^mov cs,/.test(text))
    return cause(
      context,
      'MOV cannot load CS: that is an invalid opcode.',
      `reload CS by a far jump or a far return${registers.mode === 'long' ? ': push the selector and the address, then RETFQ' : ''}`,
    );
  if (vector === UD && registers.mode === 'real' && /^(ltr|lldt|str|sldt|lar|lsl|verr|verw)$/.test(mnemonic))
    return cause(context, `${name} does not exist in real mode.`, 'run it after CR0.PE is set');
  const extension = vector === UD && missingBit(context).length === 0 && features.find((each) => OPTIONAL.test(each));
  if (extension)
    return cause(
      context,
      `${name} belongs to the extension ${extension}. No control bit that gdtlab knows of is missing, and QEMU's default CPU lacks that extension.`,
      'compile for a plain x86 CPU, or ask CPUID first; `-- -cpu max` gives QEMU the extension',
    );
  if (vector !== GP || errorCode) return [];
  if (/^sys(enter|exit)/.test(mnemonic) && context.live?.msrs?.sysenterCs === 0)
    return cause(
      context,
      `${name} needs a kernel code selector in IA32_SYSENTER_CS, which is 0.`,
      'write that MSR (0x174), and the stack pointer and entry point in the next two',
    );
  const alignment = /^f?x(save|rstor)/.test(mnemonic)
    ? mnemonic.startsWith('f')
      ? 16n
      : 64n
    : features.some((each) => SSE.test(each)) && !/^(movu|movdqu|lddqu)/.test(mnemonic)
      ? 16n
      : 1n;
  const access = accesses.find(
    ({ register, offset, size }) =>
      (size >= 16 || alignment > 16n) && linearAt(registers, register, offset) % alignment !== 0n,
  );
  if (!access) return [];
  return cause(
    context,
    `${name} needs an address that is a multiple of ${alignment}, and has ${hex(linearAt(registers, access.register, access.offset))}.`,
    access.register === 'ss'
      ? 'align the stack pointer to 16 bytes before each call into compiled code'
      : `align that data to ${alignment} bytes`,
  );
}

export const instructionRules: readonly Rule[] = [
  {
    id: 'control-bit',
    severity: 'error',
    summary: 'An instruction needs a bit of CR0, CR4 or EFER.',
    explanation:
      'SSE, AVX, SYSCALL and the instructions for the FS and GS bases are off after a reset. A compiler uses SSE unless it is told not to.',
    check: missingBit,
  },
  {
    id: 'instruction-refused',
    severity: 'error',
    summary: 'An instruction cannot work as it is written.',
    explanation:
      'MOV to CS, a protected-mode instruction in real mode, SYSENTER without its MSR, an SSE operand that is not aligned, or an extension that the CPU lacks.',
    check: unsuited,
  },
];
