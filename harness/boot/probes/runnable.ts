// Whether the probe kernel can run a probe and live to tell. The rest are answered by the model alone.

import type { Probe } from '../../../images/probes/records.ts';
import { PROBE_SYMBOLS } from '../../../images/probes/window.ts';
import type { World } from '../../../images/probes/world.ts';
import { type Descriptor, isCode, isData, isGate } from '../../../x86/descriptor.ts';
import { access } from '../../../x86/model/access.ts';
import { type Cpu, lookUp, type Outcome } from '../../../x86/model/state.ts';
import { switchStack } from '../../../x86/model/task-state.ts';
import { isCanonical } from '../../../x86/numbers.ts';
import { isNull } from '../../../x86/selector.ts';
import { tssSize } from '../../../x86/tss.ts';

/** An exception's frame, with the word that the handler pushes. */
const FRAME = 24;

/** It goes by where a lax engine could get to, not only by where the model does. */
export function isRunnable(world: World, cpu: Cpu, { mode, cpl, operation }: Probe, expected: Outcome): boolean {
  switch (operation.op) {
    case 'read':
    case 'write': {
      const { selector, offset, size = 1, register } = operation;
      const segment = isNull(selector) ? undefined : lookUp(cpu, selector);
      const base = segment && !isGate(segment) && (mode !== 'long' || register === 'fs') ? segment.base : 0n;
      const linear = BigInt.asUintN(mode === 'long' ? 64 : 32, base + offset);
      return (
        (mode === 'long' || offset >> 32n === 0n) &&
        !world.isMapped(linear) &&
        !world.isMapped(linear + BigInt(size - 1))
      );
    }
    case 'jmp':
    case 'call': {
      const target = lookUp(cpu, operation.selector);
      if (operation.offset >> 32n) return false;
      // Engines disagree on how short the old task's TSS may be, and the table has a finding for it anyway.
      if ((target?.kind === 'tss' || target?.kind === 'task-gate') && cpu.tr && cpu.tr.limit < tssSize(cpu.tr.bits) - 1)
        return false;
      if (expected.ok && expected.task !== undefined) return world.tasks.has(expected.task & ~3);
      // An engine reads a TSS before it has made every check, and only some are mapped.
      if (!expected.ok && expected.reason === 'tss-limit' && target?.kind !== 'call-gate')
        return world.tasks.has(expected.selector & ~3);
      if (target?.kind !== 'call-gate') return landsUnmapped(world, mode, target, operation.offset);
      const code = lookUp(cpu, target.target);
      const inner = operation.op === 'call' && code && isCode(code) && code.dpl < cpl;
      return (
        landsUnmapped(world, mode, code, target.type & 8 ? target.offset : target.offset & 0xffffn) &&
        (!inner || stackHolds(world, cpu, code.dpl, 0, 16 + 31 * 4 + FRAME))
      );
    }
    case 'retf':
    case 'iret': {
      const { selector, offset, stack } = operation;
      const changes = mode === 'protected' && (selector & 3) > cpl;
      const segment = changes ? lookUp(cpu, stack) : undefined;
      const loads = segment !== undefined && isData(segment) && (expected.ok || expected.reason === 'code-limit');
      return (
        (mode === 'long' || offset >> 32n === 0n) &&
        isCanonical(offset) &&
        landsUnmapped(world, mode, lookUp(cpu, selector), offset) &&
        (!loads || pushable(world, cpu, stack, BigInt(PROBE_SYMBOLS.OUTER_STACK)))
      );
    }
    case 'interrupt':
      return (
        (cpl === 0 && operation.ist === 0) ||
        ((mode !== 'protected' || operation.ist === 0) && stackHolds(world, cpu, 0, operation.ist, 48))
      );
    case 'syscall':
    case 'sysret':
      return mode === 'long' && operation.star === world.star;
    default:
      return true;
  }
}

function landsUnmapped(world: World, mode: Probe['mode'], code: Descriptor | undefined, offset: bigint): boolean {
  if (!code || !isCode(code)) return true;
  return !world.isMapped(mode !== 'protected' && code.l ? offset : BigInt.asUintN(32, code.base + offset));
}

/** Whether the TSS's stack is either refused outright, or has room. */
function stackHolds(world: World, cpu: Cpu, ring: number, ist: number, room: number): boolean {
  const [first, whole] = [switchStack(cpu, ring, 4, ist), switchStack(cpu, ring, room, ist)];
  if (!first.ok) return first.reason !== 'stack-room' && first.reason !== 'non-canonical';
  return (
    whole.ok &&
    !isOddStack(lookUp(cpu, whole.ss ?? 0), cpu) &&
    world.isStack(first.linear ?? 0n) &&
    world.isStack(whole.linear ?? 0n)
  );
}

function pushable(world: World, cpu: Cpu, selector: number, top: bigint): boolean {
  const segment = lookUp(cpu, selector);
  if (!segment || !isData(segment) || isOddStack(segment, cpu)) return false;
  const pushed = access(cpu, selector, segment, {
    kind: 'write',
    register: 'ss',
    offset: top - BigInt(FRAME),
    size: FRAME,
  });
  return pushed.ok && world.isStack(pushed.linear ?? 0n);
}

/** The handlers need a 32-bit stack. And QEMU pushes an interrupt's frame at offset 0 of one that has L set. */
function isOddStack(stack: Descriptor | undefined, { mode }: Cpu): boolean {
  return mode === 'protected' && stack !== undefined && isData(stack) && (stack.l === 1 || stack.db === 0);
}
