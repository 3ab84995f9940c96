export interface Chunk {
  readonly address: number;
  readonly bytes: Uint8Array;
}

/** Something to run from reset: it is entered at `origin` in flat 32-bit code, and ends in a signal and a halt. */
export interface Program {
  readonly origin: number;
  /** All the memory that it reads, lowest first. */
  readonly chunks: readonly Chunk[];
  /** The linear address of its HLT. */
  readonly haltAt: bigint;
}

/** The program's memory in one piece, from its origin. */
export function flatten({ origin, chunks }: Program): Uint8Array {
  const memory = new Uint8Array(Math.max(...chunks.map(({ address, bytes }) => address + bytes.length)) - origin);
  for (const { address, bytes } of chunks) memory.set(bytes, address - origin);
  return memory;
}
