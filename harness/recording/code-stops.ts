// The breakpoints of one boot: at the kernel's entry, at --until, and for a patcher.

import type { CodeAddress } from '../../inputs/kernel.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
import { linearIp } from '../../x86/registers.ts';
import type { Guest } from '../engines/machine.ts';
import type { BootProgress } from './boot-progress.ts';
import type { RunPlan, Stops } from './run-plan.ts';

export class CodeStops {
  private until?: Stops['until'];
  private passes = 0;

  constructor(
    private readonly guest: Guest,
    private readonly boot: BootProgress,
    private readonly plan: RunPlan,
    private readonly onEntry: (registers: Registers) => Promise<void>,
  ) {}

  /** Before each wait. */
  async set(until: Stops['until']): Promise<void> {
    const { guest, boot } = this;
    const { kernel, patcher } = this.plan;
    const entries = boot.marksEntry(guest) || boot.owners.atEntry ? [] : kernel.entries;
    const wanted = new Set([
      ...[...entries, ...(until ? [until] : [])].map(({ address }) => address),
      ...(patcher?.addresses ?? []),
    ]);
    if (this.until && !wanted.has(this.until.address)) await guest.setBreakpoint(this.until.address, false);
    [this.until, this.passes] = [until, until?.passes ?? 0];
    for (const address of wanted) await guest.setBreakpoint(address, true);
  }

  /** For a guest that has stopped at one. Gives whether that is the stop which was asked for. */
  async visit(): Promise<boolean> {
    const { guest, boot, until } = this;
    const { kernel, patcher } = this.plan;
    const memory = new PhysicalMemory(guest);
    await guest.settle();
    for (const [cpu, registers] of (await guest.registers()).entries()) {
      const ip = linearIp(registers);
      const isAt = async ({ address, bytes }: CodeAddress, sure = false): Promise<boolean> =>
        ip === address &&
        (sure || Buffer.from(bytes).equals(await new LinearMemory(memory, registers).read(address, bytes.length)));
      if (!boot.owners.atEntry && (await Promise.all(kernel.entries.map((entry) => isAt(entry)))).includes(true)) {
        boot.enter(registers);
        await this.onEntry(registers);
        for (const { address } of kernel.entries)
          if (address !== until?.address && !patcher?.addresses.has(address)) await guest.setBreakpoint(address, false);
      }
      const hasEntered = boot.owners.atEntry !== undefined;
      const isKernel = hasEntered || kernel.entries.length === 0 || kernel.kind === 'disk';
      if (isKernel && (await patcher?.visit(guest, cpu, registers)) === false && ip !== until?.address)
        await guest.setBreakpoint(ip, false);
      const state = until?.state ?? registers;
      const isSame =
        Object.entries(state.general).every(
          ([name, value]) =>
            (name !== 'rsp' && !until?.isExact) ||
            ((value ^ (registers.general[name] ?? 0n)) & (until?.isLoose ? 0xfffn : -1n)) === 0n,
        ) && state.segments.cs.selector === registers.segments.cs.selector;
      // A kernel that runs may have patched its own code, and no loader lives in the higher half.
      if (until && isSame && (await isAt(until, hasEntered || until.address >= 0x8000_0000n)) && this.passes-- <= 0) {
        boot.hasStarted ||= until.bytes.length > 0;
        return true;
      }
    }
    return false;
  }
}
