// An event of the history, as --json prints it.

import type { Fault } from '../capture/cpu-state.ts';
import { eventText } from '../capture/history/event-text.ts';
import type { HistoryEvent } from '../capture/history/events.ts';
import { hex, quadHex } from '../x86/numbers.ts';
import { indexOf, isLocal, selectorRegisters } from '../x86/selector.ts';

export const maybeHex = (value: number | bigint | null | undefined): string | null =>
  value === null || value === undefined ? null : hex(value);

export function eventJson(event: HistoryEvent): object {
  const { kind, cpu, address, symbol = null, count } = event;
  return { kind, cpu, address: maybeHex(address), symbol, text: eventText(event), count, ...detailsOf(event) };
}

function detailsOf(event: HistoryEvent): object {
  switch (event.kind) {
    case 'lgdt':
    case 'lidt':
    case 'ltr':
    case 'lldt':
    case 'task-switch':
      return {
        ...('selector' in event ? { selector: hex(event.selector) } : { operand: maybeHex(event.operand) }),
        base: hex(event.register.base),
        limit: hex(event.register.limit),
        table: event.kind === 'task-switch' ? undefined : event.table?.map(quadHex),
      };
    case 'mode':
    case 'ring':
      return { from: event.from, to: event.to };
    case 'paging':
      return { on: event.on };
    case 'far-transfer':
      return { selector: hex(event.selector), target: hex(event.target) };
    case 'table-write': {
      const { selector, before, after } = event;
      const table = isLocal(selector) ? 'ldt' : 'gdt';
      return {
        in: table,
        entry: indexOf(selector),
        selector: hex(selector),
        before: quadHex(before),
        after: quadHex(after),
      };
    }
    case 'exception':
      return { ...faultJson(event.fault), fate: event.fate, allowed: event.allowed, engine: event.engine };
    case 'loader':
      return { events: event.events };
    default:
      return faultJson(event.fault);
  }
}

function faultJson({ chain: [first], interrupt, instruction, registers }: Fault): object {
  const { mode, cpl, general, segments, flags } = registers;
  return {
    vector: first?.vector ?? interrupt ?? null,
    errorCode: maybeHex(first?.errorCode),
    cr2: maybeHex(first?.cr2),
    instruction: instruction?.text,
    mode,
    cpl,
    registers: Object.fromEntries([
      ...Object.entries({ ...general, flags }).map(([name, value]) => [name, hex(value)]),
      ...selectorRegisters.map((name) => [name, hex(segments[name].selector)]),
    ]),
  };
}
