// What a rule is given to look at.

import type { LoadedTable } from '../capture/loaded-tables.ts';
import type { Refusal } from '../x86/model/state.ts';
import { type PageAccess, pageOf } from '../x86/paging.ts';
import type { SelectorRegister } from '../x86/selector.ts';

export interface RuleContext extends LoadedTable {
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
export function accessAt({ live }: LoadedTable, address: bigint): PageAccess | undefined {
  return live?.pages?.get(pageOf(address));
}
