// Whether a guest waits or works where there is no plugin, by samples of its registers and the top of its stack.

import type { Activity } from '../../../capture/history/idle-detection.ts';
import { LinearMemory, PhysicalMemory } from '../../../x86/paging.ts';
import type { Registers } from '../../../x86/registers.ts';
import { linearAt, linearIp } from '../../../x86/registers.ts';
import type { Guest } from '../../engines/machine.ts';
import type { ActivityTest } from './activity-test.ts';

const [MOST_REMEMBERED, FORGIVEN, STACK_BYTES] = [1000, 0.25, 64];
/** How long a CPU has to stay near one PAUSE or RDTSC to count as polling a clock, and how near. */
const [POLLING_MS, REACH] = [4000, 48];
const POLL = /^(..)*(f390|0f31|0f01f9)/;

export class SampledActivity implements ActivityTest {
  private readonly seen = new Set<string>();
  private novelty = 0;
  private pollsSince?: number;
  private strays = 0;

  constructor(private readonly guest: Guest) {}

  restart(): void {
    this.pollsSince = undefined;
  }

  async next(cpus: readonly Registers[], ms: number): Promise<Activity> {
    const memory = new PhysicalMemory(this.guest);
    let [isNew, polls] = [false, true];
    for (const registers of cpus.filter(({ halted }) => !halted)) {
      const linear = new LinearMemory(memory, registers);
      const hexAt = async (address: bigint, length: number): Promise<string> =>
        Buffer.from(await linear.read(linear.wrap(address), length)).toString('hex');
      const stack = await hexAt(linearAt(registers, 'ss', registers.general.rsp ?? 0n), STACK_BYTES);
      const state = `${registers.ip} ${Object.values(registers.general)} ${stack}`;
      if (this.seen.has(state)) continue;
      if (this.seen.size > MOST_REMEMBERED) this.seen.clear();
      this.seen.add(state);
      isNew = true;
      polls &&= POLL.test(await hexAt(linearIp(registers) - BigInt(REACH), 2 * REACH));
    }
    // A timer interrupt shows something new now and then, which is forgiven.
    this.strays = polls ? Math.max(0, this.strays - FORGIVEN) : this.strays + 1;
    if (this.strays > 2) [this.pollsSince, this.strays] = [undefined, 2];
    else this.pollsSince ??= ms;
    const wasNew = this.novelty > 0;
    this.novelty = isNew ? 1 : Math.max(0, this.novelty - FORGIVEN);
    if (!isNew) return 'waiting';
    if (polls && !this.guest.hasExitDevice) return ms - (this.pollsSince ?? ms) >= POLLING_MS ? 'waiting' : 'undecided';
    return wasNew && this.strays > 1 ? 'working' : 'undecided';
  }
}
