// A return that pops something other than its frame.

import type { InterruptEntry } from '../../capture/clues.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import { placeText } from '../../capture/history/event-text.ts';
import { gatesOf } from '../../capture/idt-gates.ts';
import { exceptionName } from '../../x86/describe.ts';
import { isCode, isWritable } from '../../x86/descriptor.ts';
import { EMPTY } from '../../x86/descriptor-table.ts';
import type { Instruction } from '../../x86/instruction.ts';
import { attempt } from '../../x86/model/operation.ts';
import { lookUp } from '../../x86/model/state.ts';
import { switchStack } from '../../x86/model/task-state.ts';
import { hex, range, readNumber } from '../../x86/numbers.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { linearAt } from '../../x86/registers.ts';
import { isNull, rplOf, selectorHex } from '../../x86/selector.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { cause, ownEvents, placeOf } from './cause.ts';

/** A return that the model and the CPU have both refused. */
interface Return extends NonNullable<Instruction['frame']> {
  readonly context: RuleContext;
  readonly fault: Fault;
  readonly op: 'iret' | 'retf';
}

const MOST_SLOTS = 40;
const isFlags = (value: bigint): boolean => !(value & ~BigInt(FLAGS.DEFINED));
const slotsOf = ({ bytes }: Return, size: number, from = 0): bigint[] =>
  range(5).map((slot) => readNumber(bytes, from + slot * size, size));
const counted = (slots: number): string => (Math.abs(slots) === 1 ? 'one slot' : `${Math.abs(slots)} slots`);

function refusedReturn(context: RuleContext): Return | undefined {
  const fault = faultOf(context);
  const { operation, frame } = fault?.instruction ?? {};
  const refusal = context.uses.find(({ origin }) => origin === 'crash')?.refusal;
  if (!fault || !frame || !refusal || refusal.reason === 'nested-task') return undefined;
  return operation?.op === 'iret' || operation?.op === 'retf'
    ? { ...frame, context, fault, op: operation.op }
    : undefined;
}

/** Whether the return would work on these slots. */
function works(
  { context, fault, op }: Return,
  [offset = 0n, cs = 0n, third = 0n, fourth = 0n, fifth = 0n]: readonly bigint[],
): boolean {
  const { mode, cpl } = fault.registers;
  if (mode === 'real' || offset === 0n || cs > 0xffffn || (op === 'iret' && !isFlags(third))) return false;
  const stack = Number((op === 'iret' ? fifth : fourth) & 0xffffn);
  return attempt({ ...context.cpu, mode, cpl }, { op, selector: Number(cs), offset, stack }).ok;
}

/** Whether somebody meant these slots as a frame, be a selector in it wrong. */
function isFrameLike({ context, op }: Return, [offset = 0n, cs = 0n, flags = 0n]: readonly bigint[]): boolean {
  return offset > 0xffn && cs > 3n && cs <= Math.max(0xff, context.cpu.gdt.limit) && (op === 'retf' || isFlags(flags));
}

function wrongSize(context: RuleContext): Draft[] {
  const refused = refusedReturn(context);
  if (!refused || (isFrameLike(refused, slotsOf(refused, refused.size)) && refused.size > 2)) return [];
  const { op, size, fault } = refused;
  const meant = (fault.registers.mode === 'long' ? [8, 4] : [4, 2]).find((each) =>
    works(refused, slotsOf(refused, each)),
  );
  if (!meant) return [];
  const [ip = 0n, cs = 0n] = slotsOf(refused, meant);
  const suffix = { 2: 'W', 4: 'D', 8: 'Q' }[meant];
  const gas = op === 'iret' ? `iret${'wl q'[meant / 2 - 1]}` : `lret${'wl q'[meant / 2 - 1]}`;
  return cause(
    context,
    `This ${op.toUpperCase()} has a ${8 * size}-bit operand size, so it pops ${size}-byte slots. The stack holds a frame of ${meant}-byte slots, for ${selectorHex(Number(cs))}:${hex(ip)}.`,
    `use ${op.toUpperCase()}${suffix} (\`${gas}\` in GAS)${meant === 8 ? ', which has REX.W' : ''}`,
  );
}

/** Where the CPU put the return address of this entrance. */
function frameAddress(
  { context, fault }: Pick<Return, 'context' | 'fault'>,
  { vector, cpl, sp }: InterruptEntry,
): bigint | undefined {
  const { registers } = fault;
  const isLong = context.mode === 'long';
  const ist = gatesOf(context).find((gate) => gate.vector === vector)?.ist ?? 0;
  if (cpl === registers.cpl && !ist) return isLong ? (sp & ~15n) - 40n : linearAt(registers, 'ss', sp - 12n);
  const switched = switchStack({ ...context.cpu, cpl }, registers.cpl, isLong ? 40 : 20, ist);
  return switched.ok ? switched.linear : undefined;
}

function offFrame(refused: Return): Draft[] {
  const { context, fault, size, address, op } = refused;
  // A handler for #GP may have sent the CPU back to this IRET, time after time.
  const interrupts = op === 'iret' ? (fault.clues?.interrupts ?? []).filter(({ ip }) => ip !== fault.registers.ip) : [];
  const pushed = interrupts.toReversed().flatMap((entrance, age) => {
    const distance = Number((frameAddress(refused, entrance) ?? address) - address);
    const isThere = distance > 0 ? slotsOf(refused, size, distance)[1] === BigInt(entrance.cs) : age === 0;
    return distance !== 0 && Math.abs(distance) <= MOST_SLOTS * size && isThere ? { entrance, distance } : [];
  })[0];
  const found = range((MOST_SLOTS * size) / 2)
    .map((step) => 2 * (step + 1))
    .find((from) => (op === 'iret' || from <= 2 * size) && works(refused, slotsOf(refused, size, from)));
  const distance = pushed?.distance ?? found;
  if (distance === undefined) return [];
  const name = op.toUpperCase();
  const whose = pushed
    ? `that the CPU pushed for ${exceptionName(pushed.entrance.vector)}`
    : `for ${selectorHex(Number(slotsOf(refused, size, distance)[1]))}:${hex(slotsOf(refused, size, distance)[0] ?? 0n)}`;
  const amount = distance % size ? `${Math.abs(distance)} bytes` : counted(distance / size);
  const lead = `The frame ${whose} lies ${amount} ${distance > 0 ? 'above' : 'below'} the stack pointer at ${name}`;
  const sp = size === 8 ? 'rsp' : 'esp';
  if (distance === size && pushed?.entrance.hasErrorCode)
    return cause(
      context,
      `${lead}: the error code is still on the stack, and ${name} takes it for the return address.`,
      `remove the error code before ${name}: \`add ${sp}, ${size}\``,
    );
  if (distance === -size && pushed && !pushed.entrance.hasErrorCode)
    return cause(
      context,
      `${lead}: the handler popped one slot too many. The CPU pushes no error code for that vector.`,
      'pop no error code there, or push a dummy one at the entry',
    );
  const maybe =
    distance > 0 && distance <= 2 * size && op === 'iret' ? ', such as an error code or a vector number' : '';
  return cause(
    context,
    `${lead}: ${distance > 0 ? `that much was pushed and not popped${maybe}` : 'that much more was popped than was pushed'}.`,
    `balance the pushes and the pops: the stack pointer has to be ${Math.abs(distance)} bytes ${distance > 0 ? 'higher' : 'lower'} at ${name}`,
  );
}

/** A frame that the kernel has built itself, in the wrong order or with a slot missing. */
function misbuilt(refused: Return): Draft[] {
  const { context, fault, size, op } = refused;
  const slots = slotsOf(refused, size);
  const [ip = 0n, cs = 0n, third = 0n, fourth = 0n, fifth = 0n] = slots;
  const order =
    op === 'iret'
      ? 'SS, the stack pointer, the flags, CS, and last the return address'
      : 'CS first, and then the return address';
  const mend = (problem: string): Draft[] => cause(context, `${problem}.`, `push ${order}`);
  if (works(refused, [cs, ip, third, fourth, fifth]))
    return mend(
      `${op.toUpperCase()} pops the return address first and CS second, and the stack has them the other way round`,
    );
  if (op !== 'iret') return [];
  if (works(refused, slots.toReversed()) || works(refused, [third, cs, ip, fourth, fifth]))
    return mend('The frame for IRET is in reverse order');
  const code = cs <= 0xffffn && !isNull(Number(cs)) ? lookUp(context.cpu, Number(cs)) : undefined;
  const isStack = (slot: bigint): boolean => {
    const found = slot > 0n && slot <= 0xffffn ? lookUp(context.cpu, Number(slot)) : undefined;
    return found !== undefined && isWritable(found);
  };
  if (!code || !isCode(code) || isStack(fifth)) return [];
  if (isStack(fourth) && works(refused, [ip, cs, 2n, third, fourth]) && third > 0x3fffn)
    return mend('The frame for IRET has no slot for the flags, so SS is taken from beyond it');
  if (isStack(fourth) && works(refused, [ip, cs, third, fifth, fourth]))
    return mend('The frame for IRET has SS and the stack pointer the wrong way round');
  if (fifth <= Math.max(0xff, context.cpu.gdt.limit) && (fifth > 0n || fourth > 0n)) return [];
  const isSameRing = rplOf(Number(cs)) === fault.registers.cpl;
  if (isSameRing && fault.registers.mode !== 'long') return [];
  return mend(
    `${isSameRing ? 'In 64-bit code IRET always' : 'IRET to an outer ring'} pops the stack pointer and SS too, and their slots hold ${hex(fourth)} and ${hex(fifth)}`,
  );
}

/** On its way out a handler restores a data segment register, which is the first to take offence at a wrong slot. */
function poppedSelector(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const { operation } = fault?.instruction ?? {};
  const { stack = [], interrupts = [] } = fault?.clues ?? {};
  const entrance = interrupts.at(-1);
  if (!fault || operation?.op !== 'load' || !entrance || operation.selector <= Math.max(0xff, context.cpu.gdt.limit))
    return [];
  const depth =
    (frameAddress({ context, fault }, entrance) ?? 0n) -
    linearAt(fault.registers, 'ss', fault.registers.general.rsp ?? 0n);
  const isPop = fault.instruction?.mnemonic === 'pop';
  const slot = stack.findIndex(
    (value) => value > 0n && value <= 0xffn && isWritable(lookUp(context.cpu, Number(value)) ?? EMPTY),
  );
  const off = slot + Number(!isPop);
  if (slot < 0 || off === 0 || depth <= 0n || depth > 0x200n) return [];
  return cause(
    context,
    `In the handler of ${exceptionName(entrance.vector)}, ${operation.register.toUpperCase()} gets ${hex(operation.selector)}, which is no selector. The saved one, ${selectorHex(Number(stack[slot]))}, is ${counted(off)} further up the stack: that much was pushed and not popped.`,
    'remove what was pushed, such as the argument of a call, before restoring the registers',
  );
}

function wrongFrame(context: RuleContext): Draft[] {
  const refused = refusedReturn(context);
  if (!refused) return poppedSelector(context);
  const slots = slotsOf(refused, refused.size);
  const last = refused.fault.clues?.interrupts?.at(-1);
  // One pop too many leaves CS on top, as a frame does that was built the wrong way round.
  if (last && slots[0] === BigInt(last.cs) && frameAddress(refused, last) === refused.address - BigInt(refused.size))
    return offFrame(refused);
  const built = misbuilt(refused);
  return built.length > 0 || isFrameLike(refused, slots) ? built : offFrame(refused);
}

function nested(context: RuleContext): Draft[] {
  const { refusal } = context.uses.find(({ origin }) => origin === 'crash') ?? {};
  if (refusal?.reason !== 'nested-task') return [];
  const effect =
    context.mode === 'long'
      ? 'Long mode has no task switch, so IRET raises #GP'
      : `So IRET pops nothing and goes back to the task in the TSS's link, ${selectorHex(refusal.selector)}, which is no busy TSS`;
  return cause(
    context,
    `NT (bit 14) is set in the flags. ${effect}.`,
    'clear NT before IRET: check the value that POPF or an earlier IRET loaded, and the flags mask of SYSCALL',
  );
}

function narrowExit(context: RuleContext): Draft[] {
  const changes = ownEvents(context, 'mode');
  const event = changes.find(({ narrow }) => narrow);
  if (!event?.narrow || !event.state) return [];
  const { segments, general } = event.state.registers;
  const code = lookUp(context.cpu, segments.cs.selector);
  const isMeant = code && isCode(code) && code.dpl === 3 && code.db && !code.l;
  const hasOnly64 =
    ownEvents(context, 'ring').some(({ to, state }) => to === 3 && state?.registers.mode === 'long') &&
    !changes.some((other) => other.from === 'long' && !other.narrow && other.state?.registers.cpl === 3);
  const isCut = (general[event.narrow === 'sysret' ? 'rcx' : 'rdx'] ?? 0n) >> 32n > 0n;
  if (isMeant && !(faultOf(context)?.registers.mode === 'compatibility' && (hasOnly64 || isCut))) return [];
  const name = event.narrow.toUpperCase();
  const message = `The ${name} at ${placeText(event)} lacks REX.W, so it returns to 32-bit code, with CS = ${selectorHex(segments.cs.selector)}${isMeant ? '' : ', which is no 32-bit user code in the table'}.`;
  const fix = `write \`o64 ${event.narrow}\` in NASM, or \`${event.narrow}q\` in GAS`;
  return [{ severity: 'error', subjects: ['table', 'fault'], selector: null, message, fix, at: placeOf(event) }];
}

export const narrowExitRule: Rule = {
  id: 'sysret-size',
  severity: 'error',
  summary: 'SYSRET or SYSEXIT without REX.W returns 64-bit code in compatibility mode.',
  explanation:
    'It takes another CS, and cuts the return address to 32 bits. Where the table has 32-bit user code there, it is reported only if that code then crashes.',
  check: narrowExit,
};

export const frameRules: readonly Rule[] = [
  {
    id: 'nested-task',
    severity: 'error',
    summary: 'IRET runs with NT set, and there is no task to go back to.',
    explanation: 'With NT set, IRET is a task switch. POPF, IRET and SYSCALL can all leave the bit set.',
    check: nested,
  },
  {
    id: 'return-size',
    severity: 'error',
    summary: 'IRET or RETF has the wrong operand size for its frame.',
    explanation:
      'In 64-bit code both pop 4-byte slots unless they have REX.W. It is reported if the return works with another size.',
    check: wrongSize,
  },
  {
    id: 'return-frame',
    severity: 'error',
    summary: 'IRET or RETF does not find its frame at the stack pointer.',
    explanation:
      'The stack is compared with the frames that the CPU pushed last. A frame that the kernel built is tried in other orders.',
    check: wrongFrame,
  },
];
