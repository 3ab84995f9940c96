// The MSRs as the guest's WRMSRs have left them. QEMU shows them only in a guest that it has stopped, and it cannot stop
// one whose CPU waits in the plugin.

import { EFER, MSR } from '../../../../x86/register-bits.ts';
import type { Msrs, Registers } from '../../../../x86/registers.ts';

const WHOLE = ['star', 'lstar', 'cstar', 'sfmask', 'sysenterEip'] as const;

const low = (value = 0n): bigint => BigInt.asUintN(32, value);

export class WrittenMsrs {
  private readonly cpus = new Map<number, Partial<Msrs>>();

  /** The CPU is about to run WRMSR. */
  add(cpu: number, { general: { rax, rcx, rdx }, cpl }: Registers): void {
    const value = (low(rdx) << 32n) | low(rax);
    const name = WHOLE.find((each) => low(rcx) === BigInt(MSR[each]));
    if (cpl === 0 && name) this.cpus.set(cpu, { ...this.cpus.get(cpu), [name]: value });
    if (cpl === 0 && low(rcx) === BigInt(MSR.sysenterCs))
      this.cpus.set(cpu, { ...this.cpus.get(cpu), sysenterCs: Number(value & 0xffffn) });
  }

  /** Nothing if SYSCALL is on, and one of the writes that the plugin let by may have set STAR. */
  of(all: readonly Registers[], hasUnseen: (cpu: number) => boolean): Msrs[] | undefined {
    const isUnknown = all.some(
      ({ efer }, cpu) => efer & EFER.SCE && this.cpus.get(cpu)?.star === undefined && hasUnseen(cpu),
    );
    return isUnknown ? undefined : all.map((_, cpu) => ({ star: 0n, sysenterCs: 0, ...this.cpus.get(cpu) }));
  }

  clear(): void {
    this.cpus.clear();
  }
}
