// What the rest of gdtlab knows of an emulator.

import { setMaxListeners } from 'node:events';
import type { Fault } from '../../capture/cpu-state.ts';
import type { InterruptControllers } from '../../capture/interrupt-controllers.ts';
import { InputError, quoted } from '../../errors/errors.ts';
import type { Program } from '../../images/stub/program.ts';
import type { Engine } from '../../report/result.ts';
import type { Msrs, Registers } from '../../x86/registers.ts';
import type { Argument } from './qemu/command-line/syntax.ts';
import type { Listener, TracePlugin } from './trace-events.ts';

export interface MachineOptions {
  /** By default QEMU. */
  readonly engine?: Engine;
  /** By default QEMU's software CPU. */
  readonly accel?: 'tcg' | 'kvm';
  /** In seconds. */
  readonly timeout?: number;
  readonly signal?: AbortSignal;
}

/** An emulator whose CPUs stand still. */
export interface Machine {
  /** One set for each CPU. */
  registers(): Promise<Registers[]>;
  readPhysical(address: bigint, length: number): Promise<Uint8Array>;
  /** Through the first CPU's paging. Rejects if a byte is not mapped. */
  readLinear(address: bigint, length: number): Promise<Uint8Array>;
  /** A command for QEMU's monitor or Bochs's debugger. */
  monitor(command: string): Promise<string>;
  /** Ends the emulator and removes its files. */
  close(): Promise<void>;
}

/** A machine that runs gdtlab's own programs, each from reset. */
export interface StubVm extends Machine {
  /** Resolves at the program's halt, or with the fault that stopped it. */
  run(program: Program, seconds: number): Promise<Fault | undefined>;
  /** The same, after a program that ends in a reset. It saves a round trip, where the engine has a way. */
  runSecond?(first: Program, program: Program, seconds: number): Promise<Fault | undefined>;
  /** Bulk results from memory that is mapped one to one, by the engine's quickest way. */
  results(address: number, length: number): Promise<Uint8Array>;
}

/** 'signal' is one that will end the user's QEMU. With 'lost-log', the user has taken QEMU's log away from gdtlab. */
export type GuestEvent =
  'running' | 'serial' | 'breakpoint' | 'triple-fault' | 'reset' | 'power-off' | 'signal' | 'lost-log';

export type Settable = 'rax' | 'rcx' | 'rdx' | 'ip' | 'cr0' | 'cr3' | 'cr4';

/** Changes to a guest that stands at a breakpoint. */
export interface GuestEditor {
  writePhysical(address: bigint, bytes: Uint8Array): Promise<void>;
  /** Absent where the engine has no way. */
  setRegister?(cpu: number, name: Settable, value: bigint): Promise<void>;
  /** Runs one instruction, under no breakpoint at `address`. */
  step(address: bigint): Promise<void>;
}

/** A machine that runs a user's kernel. It starts paused. */
export interface Guest extends Machine {
  /** Lets the guest run for up to `ms`. After 'running', it may still be running. */
  advance(ms: number, heedsSerial?: boolean): Promise<GuestEvent>;
  /** Gives the event, if the guest has stopped by itself meanwhile. */
  pause(): Promise<GuestEvent | undefined>;
  /** Whether the emulator has ended itself over a mistake of the guest. Every request then fails, but for `crash`. */
  readonly aborted: boolean;
  /** At a linear address. Only while paused. */
  setBreakpoint(address: bigint, on: boolean): Promise<void>;
  readonly editor: GuestEditor;
  /** Where the user's own debugger has the means. */
  readonly lacksBreakpoints?: boolean;
  /** After a 'power-off' through isa-debug-exit: the status that the emulator would have ended with. */
  readonly exitStatus?: number;
  readonly hasExitDevice?: boolean;
  /** Whether the emulator may end before gdtlab has looked, and whether it has. */
  readonly mayQuit?: boolean;
  readonly hasQuit?: boolean;
  /** Reads a guest that may be running, unseen by the user. Nothing if it did not stand still throughout. */
  frozen?<Value>(read: () => Promise<Value>): Promise<Value | undefined>;
  /** Whether the machine starts again after a reset. If so, `reboot` does that, and leaves it paused. */
  readonly reboots?: boolean;
  reboot?(): Promise<void>;
  /** Stops the log of exceptions, until the listener hears 'unmute'. */
  muteLog?(): Promise<void>;
  readonly isLogMuted?: boolean;
  /** Whether the user has taken the log away, so that no event comes any more. */
  readonly hasLostLog?: boolean;
  /** Grows when the guest reads or writes a disk. */
  diskTransfers?(): Promise<number>;
  /** The time that the guest has had to run in, whatever else the host is doing. */
  readonly clock: { now(): number };
  /** Whether it may run past a breakpoint. */
  readonly missesBreakpoints?: boolean;
  /** The fault behind a 'triple-fault' or an abort. */
  crash(): Promise<Fault>;
  /** For an engine that tells the listener of only its first exceptions: whether the latest are one and the same. */
  isLooping?(): boolean;
  /** Absent where the engine does not show them. */
  controllers?(): Promise<InterruptControllers>;
  /** Runs one instruction on this CPU of a paused guest. Absent where the engine cannot, as are the next two. */
  stepCpu?(cpu: number): Promise<void>;
  isRam?(physical: bigint): Promise<boolean>;
  /** Whether a device may write to memory by itself. */
  hasBusMaster?(): Promise<boolean>;
  /** For each CPU, or nothing if they cannot be read. */
  msrs(): Promise<Msrs[] | undefined>;
  /** Absent where the engine cannot hold a CPU at each event. */
  readonly tracePlugin?: TracePlugin;
  /** Whether the listener hears of each return from a handler. */
  readonly showsReturns: boolean;
  /** Whether there were exceptions that the listener has not heard of. */
  readonly hasSkipped?: boolean;
  /** For a loader that reads the BIOS's keyboard. It does nothing in the user's own QEMU. */
  pressEnter(): Promise<void>;
  /** Lets a guest that is dead run until its serial port has sent what it holds. Absent where the port sends at once. */
  drainSerial?(): Promise<void>;
  /** Resolves when the listener has heard all that happened before the pause. */
  settle(): Promise<void>;
  /** The guest's own clock, where it runs apart from the real one. */
  seconds(): Promise<number | undefined>;
}

export interface GuestOptions extends MachineOptions {
  /** The kernel's command line. */
  readonly append?: string;
  /** An initial RAM disk, or Multiboot modules. */
  readonly initrd?: string | readonly string[];
  /** How many CPUs. */
  readonly smp?: number;
  /** In MiB. By default 256. */
  readonly memory?: number;
  /** More arguments for QEMU. */
  readonly qemuArgs?: readonly string[];
}

/** `GuestOptions`, checked and with every default filled in. */
export interface GuestSettings {
  readonly engine: Engine;
  readonly accel: 'tcg' | 'kvm';
  readonly append?: string;
  readonly initrd: readonly string[];
  readonly cpus: number;
  /** In MiB. */
  readonly memory: number;
  readonly qemuArguments: readonly Argument[];
  /** Another QEMU than the usual one. */
  readonly qemuFile?: string;
  /** In seconds. */
  readonly timeout: number;
  readonly signal?: AbortSignal;
}

/** How one run is observed. */
export interface Recording {
  readonly listener: Listener;
  /** The path of the plugin for QEMU. */
  readonly plugin?: string;
  /** Whether the guest's clock counts instructions, and jumps over the time that it sleeps. */
  readonly ownClock?: boolean;
  /** For a replay: the file in which the plugin records each instruction. */
  readonly recordFile?: string;
  /** Whether the first serial port takes input. */
  readonly takesInput?: boolean;
  /** Whether the log of exceptions may be muted in a flood of them. */
  readonly mayMuteLog?: boolean;
  /** Whether the listener has no use for other exceptions than #TS, #NP, #SS and #GP. */
  readonly protectionOnly?: boolean;
}

/** What reports call the CPU that these options choose. */
export function engineOf({ engine = 'qemu', accel }: MachineOptions): Engine | 'kvm' {
  return accel === 'kvm' ? accel : engine;
}

export function checkMachineOptions({ engine = 'qemu', accel = 'tcg', timeout = 1, signal }: MachineOptions): void {
  signal?.throwIfAborted();
  // Any number of boots may share one signal.
  if (signal) setMaxListeners(0, signal);
  if (engine !== 'qemu' && engine !== 'bochs')
    throw new InputError(`the engine is "qemu" or "bochs", not ${quoted(String(engine))}`);
  if (accel !== 'tcg' && accel !== 'kvm')
    throw new InputError(`the accelerator is "tcg" or "kvm", not ${quoted(String(accel))}`);
  if (engine === 'bochs' && accel === 'kvm')
    throw new InputError('KVM accelerates QEMU only; leave out --accel or --engine bochs');
  if (!(timeout > 0 && timeout <= 86_400))
    throw new InputError(`the time-out is a number of seconds above 0 and up to 86400, not ${timeout}`);
}
