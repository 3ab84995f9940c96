// The registers, memory and tables of a guest that is held.

import { absence } from '../../diagnosis/cause-parts/page-entries.ts';
import { InputError } from '../../errors/errors.ts';
import type { Table } from '../../tables/table.ts';
import { fromQuads } from '../../tables/table.ts';
import type { Descriptor } from '../../x86/descriptor.ts';
import { bitsOf, decode, isGate } from '../../x86/descriptor.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import { gateSize } from '../../x86/model/interrupt.ts';
import { hex, range, toQuads } from '../../x86/numbers.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import type { Registers } from '../../x86/registers.ts';
import { cacheSegment, tableMode } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';
import type { TssBits } from '../../x86/tss.ts';
import { decodeTss, tssSize } from '../../x86/tss.ts';
import type { Guest } from '../engines/machine.ts';
import { instructionAt } from '../recording/exceptions/fault-details.ts';

/** The general registers are there by their 64-bit names in every mode: `rax`, `rsp`. */
export interface LiveRegisters
  extends Pick<
      Registers,
      'mode' | 'cpl' | 'halted' | 'segments' | 'gdtr' | 'idtr' | 'cr0' | 'cr2' | 'cr3' | 'cr4' | 'efer'
    >,
    Readonly<
      Record<
        `r${'ax' | 'bx' | 'cx' | 'dx' | 'si' | 'di' | 'bp' | 'sp' | 'ip' | 'flags' | 8 | 9 | 10 | 11 | 12 | 13 | 14 | 15}`,
        bigint
      >
    > {}

export interface LiveGate {
  readonly vector: number;
  /** 'interrupt-gate', 'trap-gate' or 'task-gate'. An empty entry is 'null'. */
  readonly kind: Descriptor['kind'];
  readonly present: boolean;
  readonly dpl: number;
  readonly selector: number;
  readonly offset: bigint;
  /** 0 for none, and outside long mode. */
  readonly ist: number;
}

const MOST_BYTES = 1 << 28;
/** What fits in one packet of QEMU's gdb stub. */
const WRITE_BYTES = 1024;

export class Inspector {
  constructor(private readonly guest: Guest) {}

  async cpu(index: number): Promise<Registers> {
    const all = await this.guest.registers();
    const registers = all[index];
    if (!registers) throw new InputError(`there is no CPU ${index}: the guest has ${all.length}, counted from 0`);
    return registers;
  }

  async registers(index: number): Promise<LiveRegisters> {
    const { general, ip, flags, smm: _, a20: __, ...rest } = await this.cpu(index);
    const upper = Object.fromEntries(range(8).map((number) => [`r${number + 8}`, 0n]));
    return { ...upper, ...general, ...rest, rip: ip, rflags: BigInt(flags) } as LiveRegisters;
  }

  async read(address: bigint, length: number, index = 0): Promise<Buffer> {
    const pieces = await this.pieces(address, length, 0x1000, index);
    return Buffer.concat(
      await Promise.all(pieces.map(({ physical, size }) => this.guest.readPhysical(physical, size))),
    );
  }

  /** It writes nothing unless all of it is mapped. A page's rights do not count. */
  async write(address: bigint, bytes: Uint8Array): Promise<void> {
    for (const { physical, from, size } of await this.pieces(address, bytes.length, WRITE_BYTES, 0)) {
      const piece = bytes.subarray(from, from + size);
      const before = Buffer.from(await this.guest.readPhysical(physical, size));
      await this.guest.editor.writePhysical(physical, piece);
      if (!before.equals(piece) && before.equals(await this.guest.readPhysical(physical, size)))
        throw new InputError(
          `write: the memory at ${hex(address + BigInt(from))} did not change; it is ROM, or there is none`,
        );
    }
  }

  async instruction(index: number): Promise<string | undefined> {
    return (await instructionAt(await this.cpu(index), new PhysicalMemory(this.guest)))?.text;
  }

  async gdt(index: number): Promise<Table> {
    const registers = await this.cpu(index);
    const { base, limit } = registers.gdtr;
    return fromQuads(toQuads(await this.read(base, (limit | 7) + 1, index)).slice(0, Math.max(1, (limit + 1) >> 3)), {
      mode: tableMode(registers),
      base,
      limit,
    });
  }

  async tss(index: number): Promise<Record<string, bigint>> {
    const registers = await this.cpu(index);
    const { tr } = registers.segments;
    if (isNull(tr.selector)) throw new InputError(`CPU ${index} has no TSS: it has not run LTR`);
    const bits = bitsOf(cacheSegment(tr, tableMode(registers))) as TssBits;
    return decodeTss(bits, await this.read(tr.base, tssSize(bits), index));
  }

  async idt(index: number): Promise<LiveGate[]> {
    const registers = await this.cpu(index);
    if (hasNoIdt(registers)) return [];
    const mode = tableMode(registers);
    const size = gateSize(mode);
    const count = Math.min(256, Math.floor((registers.idtr.limit + 1) / size));
    const quads = toQuads(await this.read(registers.idtr.base, count * size, index));
    return range(count).map((vector) => {
      const entry = decode(quads[(vector * size) / 8] ?? 0n, mode, quads[(vector * size) / 8 + 1]);
      const { target = 0, offset = 0n, count: ist = 0 } = isGate(entry) ? entry : {};
      return {
        vector,
        kind: entry.kind,
        present: entry.p === 1,
        dpl: entry.dpl,
        selector: target,
        offset,
        ist: mode === 'long' ? ist & 7 : 0,
      };
    });
  }

  /** None crosses a multiple of `most`. */
  private async pieces(
    address: bigint,
    length: number,
    most: number,
    index: number,
  ): Promise<{ physical: bigint; from: number; size: number }[]> {
    if (!Number.isInteger(length) || length < 0 || length > MOST_BYTES)
      throw new InputError(`the length is a number of bytes up to ${MOST_BYTES}, not ${length}`);
    const memory = new LinearMemory(new PhysicalMemory(this.guest), await this.cpu(index));
    const pieces = [];
    for (let from = 0; from < length; ) {
      const linear = address + BigInt(from);
      if (memory.wrap(linear) !== linear)
        throw new InputError(`${hex(linear)} is not mapped: it is too wide for the CPU's mode`);
      const walk = await memory.walk(linear);
      if (walk.physical === undefined) throw new InputError(`${hex(linear)} is not mapped: ${absence(walk)}`);
      const size = Math.min(length - from, most - Number(linear % BigInt(most)));
      pieces.push({ physical: walk.physical, from, size });
      from += size;
    }
    return pieces;
  }
}
