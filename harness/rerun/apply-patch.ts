// Makes fixes in a running guest, at the instructions that depend on them.

import type { MemoryPatch, Patch } from '../../diagnosis/patch.ts';
import { BUSY_BIT } from '../../x86/descriptor-layout.ts';
import { range, readNumber, writeNumber } from '../../x86/numbers.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import { linearIp, type Registers, tableMode } from '../../x86/registers.ts';
import type { Guest } from '../engines/machine.ts';
import type { BreakpointVisitor } from '../recording/run-plan.ts';

const WRMSR = Uint8Array.of(0x0f, 0x30);
/** Each stop makes QEMU translate the guest again, so a breakpoint is dropped after so many with nothing to mend. */
const MOST_STOPS = 24;

export class Patcher implements BreakpointVisitor {
  readonly made = new Set<Patch>();
  readonly addresses: ReadonlySet<bigint>;
  private readonly stops = new Map<bigint, number>();

  /** `moments` are the instructions before which a patch with no instruction of its own is tried. */
  constructor(
    private readonly patches: readonly Patch[],
    moments: readonly bigint[],
  ) {
    this.addresses = new Set([
      ...patches.flatMap(({ at }) => at ?? []),
      ...(patches.some(({ at }) => at === undefined) ? moments : []),
    ]);
  }

  async visit(guest: Guest, cpu: number, registers: Registers): Promise<boolean> {
    const ip = linearIp(registers);
    if (!this.addresses.has(ip)) return true;
    const due = this.patches.filter(({ at }) => at === undefined || at === ip);
    let idleStops = (this.stops.get(ip) ?? 0) + 1;
    // One that runs the instruction comes last.
    for (const patch of due.toSorted((a, b) => Number('transient' in a) - Number('transient' in b))) {
      if (!(await make(patch, guest, cpu, registers))) continue;
      this.made.add(patch);
      if ('address' in patch) idleStops = 0;
    }
    this.stops.set(ip, idleStops);
    return idleStops < MOST_STOPS || due.some(({ at }) => at === ip);
  }
}

async function make(patch: Patch, guest: Guest, cpu: number, registers: Registers): Promise<boolean> {
  const { editor } = guest;
  if ('address' in patch) return write(patch, guest, registers);
  if (!editor.setRegister) return false;
  if (patch.kind !== 'msr') {
    await editor.setRegister(cpu, patch.kind, patch.after);
    return true;
  }
  // No debugger reaches every MSR, so the CPU runs a WRMSR in the place of its next instruction.
  if (registers.cpl > 0 || registers.mode === 'real') return false;
  const [ip, { general }] = [linearIp(registers), registers];
  const code = await reach(guest, registers, 'linear', ip, WRMSR.length);
  if (!code) return false;
  const set = async (values: readonly bigint[]): Promise<void> => {
    for (const [index, name] of (['rax', 'rdx', 'rcx', 'ip'] as const).entries())
      await editor.setRegister?.(cpu, name, values[index] ?? 0n);
  };
  await code.write(WRMSR);
  await set([patch.after & 0xffff_ffffn, patch.after >> 32n, BigInt(patch.number), registers.ip]);
  await editor.step(ip);
  await code.write(code.bytes);
  await set([general.rax ?? 0n, general.rdx ?? 0n, general.rcx ?? 0n, registers.ip]);
  return true;
}

async function write(
  { kind, address, size, before, after, loose = 0n, transient }: MemoryPatch,
  guest: Guest,
  registers: Registers,
): Promise<boolean> {
  const place = await reach(guest, registers, kind, address, size);
  const now = readNumber(place?.bytes ?? new Uint8Array(), 0, size);
  if (
    !place ||
    (!transient && (now ^ before) & ~(loose | (size === 8 && kind === 'linear' ? BUSY_BIT : 0n))) ||
    now === after
  )
    return false;
  const bytes = new Uint8Array(size);
  writeNumber(bytes, 0, size, (after & ~loose) | (now & loose));
  await place.write(bytes);
  if (!transient) return true;
  await guest.editor.step(linearIp(registers));
  await place.write(place.bytes);
  return true;
}

/** Nothing unless all of it is mapped. */
async function reach(guest: Guest, registers: Registers, kind: MemoryPatch['kind'], address: bigint, size: number) {
  if (kind === 'linear' && address >> 32n && tableMode(registers) !== 'long') return undefined;
  const memory = new PhysicalMemory(guest);
  const linear = new LinearMemory(memory, registers);
  const [places, bytes] = [[] as bigint[], new Uint8Array(size)];
  for (const at of range(size)) {
    const physical =
      kind === 'physical' ? address + BigInt(at) : (await linear.translate(address + BigInt(at)))?.physical;
    if (physical === undefined) return undefined;
    places.push(physical);
    bytes.set(await memory.read(physical, 1), at);
  }
  let held: Uint8Array = bytes;
  const write = async (data: Uint8Array): Promise<void> => {
    for (const [at, physical] of places.entries())
      if (data[at] !== held[at]) await guest.editor.writePhysical(physical, data.subarray(at, at + 1));
    held = data;
  };
  return { bytes, write };
}
