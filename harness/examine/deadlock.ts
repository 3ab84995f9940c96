// Whether a kernel that waits can never go on. Each answer is shown by running it a little further.

import type { Deadlock } from '../../capture/capture.ts';
import { type HeldBack, heldBack } from '../../capture/interrupt-controllers.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { LinearMemory, PhysicalMemory, pageOf } from '../../x86/paging.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { linearAt, linearIp, type Registers } from '../../x86/registers.ts';
import type { Guest } from '../engines/machine.ts';
import { decoder } from '../recording/exceptions/fault-details.ts';

/** A scheduler that finds no task to run may take this many instructions for one round. */
const MOST_STEPS = 2000;
/** An interrupt that is in service at each of these looks is not merely being handled. */
const [LOOKS, LOOK_MS] = [8, 25];
/** Through these the world outside memory reaches a loop, or a loop reaches the world. */
const OUTSIDE = /^(in|out|ins[bwd]|outs[bwd]|rd(tscp?|msr|pmc|rand|seed)|wrmsr|mwaitx?|hlt|int.*|sys.*|vm.*call)$/;
/** A function's own variables lie this close above the stack pointer. */
const FRAME_BYTES = 0x200n;

export async function deadlockOf(
  guest: Guest,
  symbolMap: SymbolMap,
): Promise<{ deadlock?: Deadlock; unchecked?: Unchecked }> {
  const deadlock = await unacknowledged(guest);
  const cpus = await guest.registers();
  if (deadlock || cpus.some(({ flags }) => flags & FLAGS.IF)) return { deadlock };
  const unknown = (why: string): { unchecked: Unchecked } => ({
    unchecked: { what: 'whether the wait with interrupts off can end', why },
  });
  if (!guest.stepCpu || guest.lacksBreakpoints) return unknown('gdtlab cannot step this guest');
  // Where CPU 0 has stopped on purpose, the others are parked.
  const spin = cpus[0]?.halted ? undefined : await closedLoopOf(guest, 0);
  if (spin?.watched === undefined) return {};
  for (const [cpu, { halted }] of cpus.entries())
    if (cpu > 0 && !halted && !(await closedLoopOf(guest, cpu))) return {};
  if (await guest.hasBusMaster?.()) return unknown('a device may write to memory by DMA');
  return { deadlock: { kind: 'spin', ...spin.watched, name: symbolMap.symbolAt(spin.watched.watched) } };
}

async function unacknowledged(guest: Guest): Promise<Deadlock | undefined> {
  const look = async (): Promise<HeldBack | undefined> => guest.controllers && heldBack(await guest.controllers());
  const first = await look();
  let acceptsInterrupts = false;
  for (let looks = 0; first && looks < LOOKS; looks++) {
    const event = await guest.advance(LOOK_MS, false);
    if ((await guest.pause()) || event !== 'running') return undefined;
    const again = await look();
    acceptsInterrupts ||= (((await guest.registers())[first.cpu]?.flags ?? 0) & FLAGS.IF) !== 0;
    if (again?.inService !== first.inService || again.controller !== first.controller) return undefined;
  }
  return first && acceptsInterrupts ? { kind: 'unacknowledged', ...first } : undefined;
}

interface ClosedLoop {
  /** The first instruction that reads memory outside the stack, and what it reads, if a branch depends on anything. */
  readonly watched?: { readonly address: bigint; readonly watched: bigint };
}

/** Steps a CPU until it is back where it was, with the same registers and memory, having touched only RAM. */
async function closedLoopOf(guest: Guest, cpu: number): Promise<ClosedLoop | undefined> {
  const { decodeInstruction } = await decoder();
  const seen = new Map<string, number>();
  const steps: { mnemonic: string; read?: ClosedLoop['watched'] }[] = [];
  const written = new Map<bigint, number>();
  const checked = new Set<bigint>();
  while (steps.length < MOST_STEPS) {
    const registers = (await guest.registers())[cpu] as Registers;
    const memory = new LinearMemory(new PhysicalMemory(guest), registers);
    const contents = await Promise.all([...written].map(([address, size]) => memory.read(address, size)));
    const state = `${registers.ip} ${registers.flags} ${Object.values(registers.general)} ${contents}`;
    const start = seen.get(state);
    if (start !== undefined) {
      const round = steps.slice(start);
      const hasBranch = round.some(({ mnemonic }) => /^(j(?!mp)|loop)/.test(mnemonic));
      return { watched: hasBranch ? round.find(({ read }) => read)?.read : undefined };
    }
    seen.set(state, steps.length);
    const { mnemonic, accesses = [] } = (await decodeInstruction(registers, memory)) ?? {};
    if (mnemonic === undefined || OUTSIDE.test(mnemonic) || registers.flags & FLAGS.IF) return undefined;
    const stack = linearAt(registers, 'ss', registers.general.rsp ?? 0n);
    let read: ClosedLoop['watched'];
    for (const { kind, register, offset, size } of accesses) {
      const linear = memory.wrap(linearAt(registers, register, offset));
      const physical = (await memory.translate(linear))?.physical;
      if (physical === undefined || !(checked.has(pageOf(physical)) || (await guest.isRam?.(physical))))
        return undefined;
      checked.add(pageOf(physical));
      if (kind === 'write') written.set(linear, size);
      const isOnStack = linear >= stack - FRAME_BYTES && linear < stack + FRAME_BYTES && register === 'ss';
      if (!isOnStack && (kind === 'read' || /xchg|^bts|^xadd/.test(mnemonic)))
        read = { address: linearIp(registers), watched: linear };
    }
    steps.push({ mnemonic, read });
    await guest.stepCpu?.(cpu);
  }
  return undefined;
}
