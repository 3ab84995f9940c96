// Events and faults in words.

import { exceptionName, listed } from '../../x86/describe.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import { hex, quadHex } from '../../x86/numbers.ts';
import { entryName, isNull, selectorHex } from '../../x86/selector.ts';
import { SELECTOR_ERROR, vectors } from '../../x86/vectors.ts';
import type { Place } from '../clues.ts';
import type { Fault } from '../cpu-state.ts';
import type { ExceptionOutcome, HistoryEvent } from './events.ts';

/** "load_gdt+0x3", or the address. */
export function placeText({ address, symbol }: Partial<Place>): string {
  return symbol ?? (address === undefined ? '' : hex(address));
}

/** "ltr 0x28 raised #GP(0x28)", with what its delivery raised where that matters. */
export function faultText({ chain, instruction, interrupt, registers, end, stateUnknown, clues }: Fault): string {
  const [first, second] = chain;
  if (end === 'no-code' && !clues?.arrival) return 'the CPU ran on in memory that does not hold its code';
  if (end === 'no-code')
    return `the CPU ran into ${clues?.arrival?.into === 'vectors' ? 'the vector table' : 'zeros'} at ${hex(registers.ip)}`;
  const actor =
    interrupt === undefined
      ? (instruction?.text ??
        (stateUnknown ? 'an instruction in real mode' : `the instruction at ${hex(registers.ip)}`))
      : `delivering ${instruction?.text.startsWith('int') ? instruction.text : `interrupt ${hex(interrupt)}`}`;
  if (end === 'stuck') return `${actor} was refused`;
  if (end === 'unenforced') return `${actor} ran on QEMU, and faults on hardware`;
  if (!first && end === 'handler') return `a device's interrupt arrived on vector ${interrupt}`;
  if (!first) return `${actor} ${end === 'abort' ? 'made the emulator abort' : 'ended in a triple fault'}`;
  const name = ({ vector, errorCode, cr2 }: Fault['chain'][number]): string =>
    exceptionName(vector, errorCode) + (cr2 === undefined ? '' : ` at ${hex(cr2)}`);
  const then =
    second?.errorCode !== undefined &&
    !hasNoIdt(registers) &&
    !(second.errorCode & SELECTOR_ERROR.idt && second.vector !== vectors.pageFault)
      ? `, and delivering that raised ${name(second)}`
      : '';
  return `${actor} raised ${name(first)}${then}`;
}

const outcomes: Record<ExceptionOutcome, string> = {
  mended: '; it was tried again',
  'carried-on': '; the kernel carried on',
  stopped: '',
  unknown: '',
};

export function eventText(event: HistoryEvent): string {
  switch (event.kind) {
    case 'lgdt':
    case 'lidt':
      return `${event.kind.toUpperCase()} ${hex(event.register.base)}, limit ${hex(event.register.limit)}`;
    case 'task-switch':
      return `task switch to ${selectorHex(event.selector)}: TSS at ${hex(event.register.base)}`;
    case 'ltr':
    case 'lldt': {
      const { selector, register } = event;
      const where = isNull(selector) ? '' : `: base ${hex(register.base)}, limit ${hex(register.limit)}`;
      return `${event.kind.toUpperCase()} ${selectorHex(selector)}${where}`;
    }
    case 'mode':
      return `${event.from} mode to ${event.to} mode${event.narrow ? `, by ${event.narrow.toUpperCase()}` : ''}`;
    case 'loader':
      return `the boot loader ran: ${event.events} events, not judged`;
    case 'paging':
      return `paging ${event.on ? 'on' : 'off'}`;
    case 'far-transfer':
      return `CS loaded: ${selectorHex(event.selector)}:${hex(event.target)}`;
    case 'ring': {
      const nulls = event.nulls?.length ? `, with ${listed(event.nulls.map((name) => name.toUpperCase()))} null` : '';
      const by = event.vector === undefined ? '' : `, by ${exceptionName(event.vector)}`;
      return `ring ${event.from} to ring ${event.to}${by}${nulls}`;
    }
    case 'table-write': {
      const [before, after] = [event.before, event.after].map((quad) => (quad ? quadHex(quad) : '0'));
      return `${entryName(event.selector)}: ${before} becomes ${after}`;
    }
    case 'exception':
      return `${event.engine ? 'on Bochs, ' : ''}${faultText(event.fault)}${event.allowed ? '; allowed' : outcomes[event.fate]}`;
    case 'stray-store':
      return `a store to ${hex(event.target?.used ?? 0n)}, with paging off`;
    default:
      return faultText(event.fault);
  }
}
