// The probe kernel's memory. asm/probe.asm gets these addresses as constants.

/** 4 MiB, mapped one to one, at an address that tables seldom name. */
export const WINDOW = 0x180_0000;
export const WINDOW_SIZE = 0x40_0000;

const [VARIABLES, STACKS] = [WINDOW + 0x2000, WINDOW + 0x3000];

export const PLACES = {
  variables: VARIABLES,
  idt: VARIABLES + 0x400,
  stacks: STACKS,
  /** Stacks for a TSS that brings none, one after another. */
  spareStacks: STACKS + 0x1000,
  /** Page tables, and the pages that the user's TSSes and their stacks need. */
  pages: WINDOW + 0x5000,
  ldt: WINDOW + 0x7_0000,
  tss: WINDOW + 0x8_0000,
} as const;

/** The probe kernel's own segments are the last 16 of the LDT, in groups of one for each ring. */
export const SCAFFOLD_INDEX = 8192 - 16;
const groups = { code32: 0, data: 1, code64: 2, handler: 3 } as const;

export function scaffold(kind: keyof typeof groups, ring: number): number {
  return (SCAFFOLD_INDEX + ring * 4 + groups[kind]) * 8 + 4 + ring;
}

export const PROBE_SYMBOLS = {
  IS_LONG: VARIABLES,
  ENDS_IN_RESET: VARIABLES + 0x01,
  PAGE_TABLES: VARIABLES + 0x04,
  CURRENT: VARIABLES + 0x08,
  TSS_SELECTOR: VARIABLES + 0x0c,
  STAR: VARIABLES + 0x10,
  IDTR: VARIABLES + 0x20,
  LDT_GDTR: VARIABLES + 0x30,
  TSS_GDTR: VARIABLES + 0x40,
  USER_GDTR: VARIABLES + 0x50,
  LDT_DESCRIPTOR: VARIABLES + 0x60,
  TSS_DESCRIPTOR: VARIABLES + 0x70,
  NO_IDTR: VARIABLES + 0x80,
  STACK: STACKS + 0x800,
  OUTER_STACK: STACKS + 0xc00,
  GDT: WINDOW + 0x6_0000,
  RECORDS: WINDOW + 0xa_0000,
  RING0_CODE: scaffold('code32', 0),
  RING3_DATA: scaffold('data', 3),
} as const;
