// An instruction as Bochs and VirtualBox print it, with the values of its operands from the logged registers.

import type { Instruction } from '../../x86/instruction.ts';
import type { Access } from '../../x86/model/access.ts';
import type { Operation } from '../../x86/model/operation.ts';
import type { SegmentRegister } from '../../x86/selector.ts';
import type { LoggedState } from './logged-crash.ts';

type General = LoggedState['general'];

const SIZES: Readonly<Record<string, number>> = { byte: 1, word: 2, dword: 4, qword: 8 };

export function loggedInstruction(text: string, general: General): Instruction {
  const lower = text.toLowerCase();
  const [, register, source = ''] = /^mov (cr[04]), ?(\w+)/.exec(lower) ?? [];
  const value = registerValue(source, general);
  const control = register && value !== undefined ? { register: register as 'cr0' | 'cr4', value } : undefined;
  return {
    text: lower,
    mnemonic: /^\w+/.exec(lower)?.[0],
    control,
    operation: operationOf(lower, general),
    accesses: accessesOf(lower, general),
  };
}

/** Two zero bytes. */
export const isZeroBytes = (text: string): boolean =>
  /^add (byte (ptr )?)?(\w\w:)?\[([er]ax|bx\+si)\], ?al/i.test(text);

function operationOf(text: string, general: General): Operation | undefined {
  const [, far, digits] = /^(jmp|call)f? (?:far )?(?:0x)?0*([\da-f]{1,4})h?:/.exec(text) ?? [];
  if (far) return { op: far as 'jmp' | 'call', selector: Number.parseInt(digits ?? '', 16), offset: 0n };
  const [, register, system, source = ''] = /^(?:mov ([defgs]s), ?|(ltr|lldt) )(\w+)$/.exec(text) ?? [];
  const value = registerValue(source, general);
  if (value === undefined) return undefined;
  const selector = Number(value & 0xffffn);
  return system ? { op: system as 'ltr' | 'lldt', selector } : { op: 'load', register: register as 'ds', selector };
}

function accessesOf(text: string, general: General): Access[] {
  const pattern = /(?:(\w+) (?:ptr )?)?(?:(\ws):)?(?:\[([^\]]+)\]|(?<=:)(0x[\da-f]+))/g;
  return [...(text.startsWith('lea') ? [] : text.matchAll(pattern))].flatMap(
    ({ 1: size = '', 2: named, 3: sum, 4: number, index }) => {
      const terms = (sum ?? number ?? '')
        .replaceAll(' ', '')
        .split(/(?=[+-])/)
        .map((term) => termOf(term, general));
      if (terms.includes(undefined)) return [];
      const offset = BigInt.asUintN(
        32,
        terms.reduce<bigint>((total, term = 0n) => total + term, 0n),
      );
      const register = (named ?? (/[sb]p/.test(sum ?? '') ? 'ss' : 'ds')) as SegmentRegister;
      const isTarget = /^(rep )?(mov|stos)/.test(text) && !text.slice(0, index).includes(',');
      return { kind: isTarget ? 'write' : 'read', register, offset, size: SIZES[size] ?? 1 } as const;
    },
  );
}

/** Such as "-0x10" or "+ecx*4". */
function termOf(term: string, general: General): bigint | undefined {
  const [, sign, name = '', scale = '1'] = /^([+-]?)(\w+)(?:\*(\d))?$/.exec(term) ?? [];
  const number = /^(0x[\da-f]+|\d+)$/.test(name)
    ? BigInt(name)
    : /^\d[\da-f]*h$/.test(name)
      ? BigInt(`0x${name.slice(0, -1)}`)
      : undefined;
  const value = number ?? registerValue(name, general);
  return value === undefined ? undefined : value * BigInt(scale) * (sign === '-' ? -1n : 1n);
}

function registerValue(register: string, general: General): bigint | undefined {
  const [, width, name] = /^([er]?)([a-d]x|[sd]i|[sb]p|\d+)$/.exec(register) ?? [];
  const value = general[`r${name}`];
  return value === undefined || width === 'r' ? value : BigInt.asUintN(width ? 32 : 16, value);
}
