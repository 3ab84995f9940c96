// QEMU raises nothing at a write to CR3 or CR4 that its CPU refuses. It runs that instruction again and again.

import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import { withInstruction } from '../recording/exceptions/fault-details.ts';
import type { Run } from '../recording/run.ts';
import type { FinalException } from './final-exception.ts';

/** MOV to CR3 or CR4, perhaps behind a REX prefix. */
const WRITE = /^(4[0-3])?0f22(d[89a-f]|e[0-7])/;
const CONFIRM_MS = 30;

export async function standsAtWrite(registers: Registers, memory: PhysicalMemory): Promise<boolean> {
  if (registers.halted || registers.cpl > 0) return false;
  const code = await new LinearMemory(memory, registers).read(linearIp(registers), 4);
  return WRITE.test(Buffer.from(code).toString('hex'));
}

/** For a paused guest that seems to wait or work. It runs on for a moment if a CPU stands at such a write. */
export async function refusedWriteOf({ guest, boot }: Run): Promise<FinalException | undefined> {
  const memory = new PhysicalMemory(guest);
  for (const [cpu, registers] of (await guest.registers()).entries()) {
    if (!(await standsAtWrite(registers, memory))) continue;
    const fault = await withInstruction({ end: 'stuck', cpu, chain: [], registers }, boot.symbolMap, memory);
    const { control } = fault.instruction ?? {};
    if (
      !control ||
      registers[control.register] === control.value ||
      (await guest.advance(CONFIRM_MS, false)) !== 'running'
    )
      continue;
    await guest.pause();
    const later = (await guest.registers())[cpu];
    const isStill = later?.ip === registers.ip && later[control.register] === registers[control.register];
    // A kernel that switches between address spaces all the time may be caught here twice, but with a value that fits.
    const mayBeRefused = control.register === 'cr4' || BigInt.asUintN(63, control.value) >> 36n > 0n;
    if (isStill && mayBeRefused) return { fault };
  }
  return undefined;
}
