// The bits of registers and memory whose origin is still to be found.

import type { MemoryAccess } from '../../capture/execution-record.ts';
import { DEVICE_MEMORY } from '../../capture/execution-record.ts';
import type { RegisterPart } from '../../x86/data-flow.ts';
import { range } from '../../x86/numbers.ts';

export const ones = (bits: number): bigint => (1n << BigInt(bits)) - 1n;

/** The physical address of each byte, up to so many. */
export function bytesOf(accesses: readonly MemoryAccess[], most: number): number[] {
  return accesses.flatMap(({ physical, size }) => range(size).map((at) => physical + at)).slice(0, most);
}

export class FollowedBits {
  /** By CPU and name. */
  readonly registers = new Map<string, bigint>();
  /** By physical address. */
  readonly memory = new Map<number, number>();

  get isEmpty(): boolean {
    return this.registers.size + this.memory.size === 0;
  }

  copy(): FollowedBits {
    const copy = new FollowedBits();
    for (const [key, bits] of this.registers) copy.registers.set(key, bits);
    for (const [key, bits] of this.memory) copy.memory.set(key, bits);
    return copy;
  }

  has(cpu: number, { name }: Pick<RegisterPart, 'name'>): boolean {
    return this.registers.has(`${cpu} ${name}`);
  }

  touches(accesses: readonly MemoryAccess[]): boolean {
    for (const { physical, size } of accesses)
      for (let at = 0; at < size; at++) if (this.memory.has(physical + at)) return true;
    return false;
  }

  addRegister(cpu: number, { name, shift, bits }: Omit<RegisterPart, 'kind'>, mask = ones(bits)): void {
    const [key, added] = [`${cpu} ${name}`, (mask & ones(bits)) << shift];
    if (added) this.registers.set(key, (this.registers.get(key) ?? 0n) | added);
  }

  addMemory(bytes: readonly number[], mask = ones(8 * bytes.length)): void {
    for (const [at, physical] of bytes.entries()) {
      const added = Number((mask >> BigInt(8 * at)) & 0xffn);
      if (added && physical < DEVICE_MEMORY) this.memory.set(physical, (this.memory.get(physical) ?? 0) | added);
    }
  }

  /** Those that a write to this part replaces. A write of 32 bits or more clears the rest of its register. */
  takeRegister(cpu: number, { name, shift, bits }: RegisterPart): bigint {
    const key = `${cpu} ${name}`;
    const all = this.registers.get(key) ?? 0n;
    const taken = bits >= 32 ? all : all & (ones(bits) << shift);
    if (taken === all) this.registers.delete(key);
    else this.registers.set(key, all & ~taken);
    return taken >> shift;
  }

  takeMemory(bytes: readonly number[]): bigint {
    let mask = 0n;
    for (const [at, physical] of bytes.entries()) {
      mask |= BigInt(this.memory.get(physical) ?? 0) << BigInt(8 * at);
      this.memory.delete(physical);
    }
    return mask;
  }
}
