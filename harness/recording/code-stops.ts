// The breakpoints of one boot: at the kernel's entry, at --until, and for a patcher.

import type { CodeAddress } from '../../inputs/kernel.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
import { linearIp } from '../../x86/registers.ts';
import type { Guest } from '../engines/machine.ts';
import type { BootProgress } from './boot-progress.ts';
import type { RunPlan } from './run-plan.ts';

export class CodeStops {
  constructor(
    private readonly guest: Guest,
    private readonly boot: BootProgress,
    private readonly plan: RunPlan,
    private readonly onEntry: (registers: Registers) => Promise<void>,
  ) {}

  async set(): Promise<void> {
    const { kernel, stops, patcher } = this.plan;
    const places = [
      ...(this.boot.marksEntry(this.guest) ? [] : kernel.entries),
      ...(stops.until ? [stops.until] : []),
    ].map(({ address }) => address);
    for (const address of new Set([...places, ...(patcher?.addresses ?? [])]))
      await this.guest.setBreakpoint(address, true);
  }

  /** For a guest that has stopped at one. Gives whether that is the stop which was asked for. */
  async visit(): Promise<boolean> {
    const { guest, boot } = this;
    const {
      kernel,
      patcher,
      stops: { until },
    } = this.plan;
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
        state.general.rsp === registers.general.rsp && state.segments.cs.selector === registers.segments.cs.selector;
      // A kernel that runs may have patched its own code, and no loader lives in the higher half.
      if (until && isSame && (await isAt(until, hasEntered || until.address >= 0x8000_0000n))) {
        boot.hasStarted ||= until.bytes.length > 0;
        return true;
      }
    }
    return false;
  }
}
