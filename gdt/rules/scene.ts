// What a rule is given to look at.

import type { Capture } from '../capture.ts';
import type { Cpu, Refusal } from '../cpu/state.ts';
import type { Mode } from '../descriptor.ts';
import type { Entry } from '../entries.ts';
import { type CpuCapture, type PageAccess, pageOf } from '../moment.ts';
import type { Roles } from '../roles.ts';
import type { SelectorRegister } from '../selector.ts';

/** One table, and all that is known about the CPU that holds it. */
export interface Scene {
  readonly capture: Capture;
  readonly mode: Mode;
  /** The model's CPU, in ring 0. */
  readonly cpu: Cpu;
  readonly base?: bigint;
  /** Every entry that is not empty, of the GDT and then of the LDT. */
  readonly entries: readonly Entry[];
  /** A generated table's roles. A running kernel shows its roles in its registers. */
  readonly roles: Roles;
  /** Present for a kernel or a log. */
  readonly live?: CpuCapture;
  /** Only the entries that registers hold are known, as in a log. */
  readonly partial: boolean;
}

export interface View extends Scene {
  readonly uses: readonly Use[];
  /** Whether the limit takes in memory that holds no descriptors, as Xen's does. Unused entries then mean nothing. */
  readonly coversOtherData: boolean;
}

/** Something that relies on a selector, and what the model says of its next ordinary load. */
export interface Use {
  /** "kernel code", "the selector in IDT gate 14". */
  readonly who: string;
  readonly origin: 'role' | 'register' | 'gate' | 'star' | 'sysenter' | 'sysexit' | 'tss' | 'crash';
  readonly as: 'code' | 'stack' | 'data' | 'tss' | 'ldt';
  readonly selector: number;
  /** The ring that it is meant for. */
  readonly ring: number;
  readonly register?: SelectorRegister;
  /** Of a gate. */
  readonly vector?: number;
  readonly refusal?: Refusal;
}

/** What ring 0 may do at an address. Unknown where the capture has no page tables. */
export function accessAt({ live }: Scene, address: bigint): PageAccess | undefined {
  return live?.pages?.get(pageOf(address));
}
