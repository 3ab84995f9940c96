// Keeps QEMUs warm between boots, and lets only so many emulators run at once.

import { availableParallelism } from 'node:os';
import { abortable } from '../../host/waiting.ts';
import { residentRom } from '../../images/stub/parts.ts';
import { BochsRig } from './bochs/rig.ts';
import type { MachineOptions, Rig } from './machine.ts';
import { QemuRig } from './qemu/rig.ts';

const IDLE_SECONDS = 10;

interface PoolOptions extends MachineOptions {
  readonly cold?: boolean;
}

interface Idle {
  readonly rig: QemuRig;
  readonly accel: string;
  readonly timer: NodeJS.Timeout;
}

const idle = new Set<Idle>();
const waiting = new Set<() => void>();
let capacity = availableParallelism();
let busy = 0;

export function setPoolSize(size: number): void {
  capacity = size;
}

/** A rig of the caller's own, to close. */
export async function newRig(options: MachineOptions): Promise<Rig> {
  return options.engine === 'bochs' ? new BochsRig() : QemuRig.start(await residentRom(), options);
}

/**
 * Lends a rig. It is used again only if `use` returned and did not call `spoil`: QEMU keeps the code that it has
 * translated across resets, so a rig that ran anything unusual has to go.
 */
export async function withRig<Result>(
  options: PoolOptions,
  use: (rig: Rig, spoil: () => void) => Promise<Result>,
): Promise<Result> {
  await takeTurn(options.signal);
  try {
    const warm = options.cold ? undefined : takeIdle(options);
    // An idle QEMU may have been killed a moment ago, which says nothing about this table.
    if (warm)
      return await lend(warm, options, use).catch(async (error: unknown) =>
        warm.died && !options.signal?.aborted ? lend(await newRig(options), options, use) : Promise.reject(error),
      );
    return await lend(await newRig(options), options, use);
  } finally {
    const [next] = waiting;
    if (next) next();
    else busy--;
  }
}

async function lend<Result>(
  rig: Rig,
  { signal, accel = 'tcg', cold = false }: PoolOptions,
  use: (rig: Rig, spoil: () => void) => Promise<Result>,
): Promise<Result> {
  let [spoiled, returned] = [cold, false];
  try {
    const result = await abortable(
      signal,
      () => rig.close(),
      () =>
        use(rig, () => {
          spoiled = true;
        }),
    );
    returned = true;
    return result;
  } finally {
    if (returned && !spoiled && rig instanceof QemuRig && rig.alive) park(rig, accel);
    else await rig.close();
  }
}

function park(rig: QemuRig, accel: string): void {
  const timer = setTimeout(() => idle.delete(entry) && rig.close(), IDLE_SECONDS * 1000).unref();
  const entry: Idle = { rig, accel, timer };
  rig.hold(false);
  idle.add(entry);
}

function takeIdle({ engine, accel = 'tcg' }: MachineOptions): QemuRig | undefined {
  const entry =
    engine === 'bochs' ? undefined : [...idle].find((candidate) => candidate.accel === accel && candidate.rig.alive);
  if (!entry) return undefined;
  idle.delete(entry);
  clearTimeout(entry.timer);
  entry.rig.hold(true);
  return entry.rig;
}

function takeTurn(signal?: AbortSignal): Promise<void> {
  if (busy < capacity) {
    busy++;
    return Promise.resolve();
  }
  return new Promise((resolve, reject) => {
    const leave = (finish: () => void): void => {
      waiting.delete(start);
      signal?.removeEventListener('abort', abort);
      finish();
    };
    const start = (): void => leave(resolve);
    const abort = (): void => leave(() => reject(signal?.reason));
    waiting.add(start);
    signal?.addEventListener('abort', abort);
  });
}
