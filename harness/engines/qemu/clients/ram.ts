// The guest's RAM, read straight from QEMU's process. A read through the monitor takes a hundred times as long.

import { readProcessMemory } from '../../../../host/process-memory.ts';
import { hex } from '../../../../x86/numbers.ts';

const MIB = 1n << 20n;
/** Between here and 1 MiB lie the screen and the ROMs. */
export const LOW_END = 0xa_0000n;

export class Ram {
  /** Where QEMU keeps each MiB that is RAM. */
  private readonly places = new Map<bigint, Promise<bigint | undefined>>();

  constructor(
    private readonly pid: number,
    private readonly monitor: (command: string) => Promise<string>,
  ) {}

  /** Nothing if the monitor has to do it. */
  async read(address: bigint, length: number): Promise<Uint8Array | undefined> {
    const start = address - (address % MIB);
    if (address + BigInt(length) > (start === 0n ? LOW_END : start + MIB)) return undefined;
    const asked = this.places.get(start) ?? this.placeOf(start);
    this.places.set(start, asked);
    const place = await asked;
    return place === undefined ? undefined : readProcessMemory(this.pid, /qemu[^/]*$/, place + address - start, length);
  }

  /** How far into the RAM the part at 4 GiB starts. Nothing if there is no such part. */
  async highOffset(): Promise<bigint | undefined> {
    const [low, high] = await Promise.all([this.placeOf(0n), this.placeOf(1n << 32n)]);
    return low === undefined || high === undefined ? undefined : high - low;
  }

  private async placeOf(start: bigint): Promise<bigint | undefined> {
    const place = /\(pc\.ram\) is (0x[\da-f]+)/.exec(await this.monitor(`gpa2hva ${hex(start)}`))?.[1];
    return place === undefined ? undefined : BigInt(place);
  }
}
