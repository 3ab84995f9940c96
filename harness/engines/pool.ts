// Keeps QEMUs warm between boots, and lets only so many emulators run at once.

import { availableParallelism } from 'node:os';
import { abortable } from '../../host/waiting.ts';
import { residentRom } from '../../images/stub/parts.ts';
import { BochsStubVm } from './bochs/stub-vm.ts';
import type { MachineOptions, StubVm } from './machine.ts';
import { WarmVm } from './qemu/warm-vm.ts';

const IDLE_SECONDS = 10;

interface PoolOptions extends MachineOptions {
  readonly cold?: boolean;
}

interface IdleVm {
  readonly vm: WarmVm;
  readonly accel: string;
  readonly timer: NodeJS.Timeout;
}

const idle = new Set<IdleVm>();
const waiting = new Set<() => void>();
let capacity = availableParallelism();
let busy = 0;

export function setPoolSize(size: number): void {
  capacity = size;
}

/** A VM of the caller's own, to close. */
export async function newVm(options: MachineOptions): Promise<StubVm> {
  return options.engine === 'bochs' ? new BochsStubVm() : WarmVm.start(await residentRom(), options);
}

/**
 * Lends a VM. It is used again only if `use` returned and did not call `spoil`: QEMU keeps the code that it has
 * translated across resets, so a VM that ran anything unusual has to go.
 */
export async function withVm<Result>(
  options: PoolOptions,
  use: (vm: StubVm, spoil: () => void) => Promise<Result>,
): Promise<Result> {
  await takeTurn(options.signal);
  try {
    const warm = options.cold ? undefined : takeIdle(options);
    // An idle QEMU may have been killed a moment ago, which says nothing about this table.
    if (warm)
      return await lend(warm, options, use).catch(async (error: unknown) =>
        warm.died && !options.signal?.aborted ? lend(await newVm(options), options, use) : Promise.reject(error),
      );
    return await lend(await newVm(options), options, use);
  } finally {
    const [next] = waiting;
    if (next) next();
    else busy--;
  }
}

async function lend<Result>(
  vm: StubVm,
  { signal, accel = 'tcg', cold = false }: PoolOptions,
  use: (vm: StubVm, spoil: () => void) => Promise<Result>,
): Promise<Result> {
  let [spoiled, returned] = [cold, false];
  try {
    const result = await abortable(
      signal,
      () => vm.close(),
      () =>
        use(vm, () => {
          spoiled = true;
        }),
    );
    returned = true;
    return result;
  } finally {
    if (returned && !spoiled && vm instanceof WarmVm && vm.alive) park(vm, accel);
    else await vm.close();
  }
}

function park(vm: WarmVm, accel: string): void {
  const timer = setTimeout(() => idle.delete(entry) && vm.close(), IDLE_SECONDS * 1000).unref();
  const entry: IdleVm = { vm, accel, timer };
  vm.hold(false);
  idle.add(entry);
}

function takeIdle({ engine, accel = 'tcg' }: MachineOptions): WarmVm | undefined {
  const entry =
    engine === 'bochs' ? undefined : [...idle].find((candidate) => candidate.accel === accel && candidate.vm.alive);
  if (!entry) return undefined;
  idle.delete(entry);
  clearTimeout(entry.timer);
  entry.vm.hold(true);
  return entry.vm;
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
