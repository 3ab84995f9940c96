// As much of the gdb remote protocol as breakpoints and changes to a guest need.

import type { Duplex } from 'node:stream';
import { EnvironmentError } from '../../../../errors/errors.ts';
import type { Changes } from '../../../../host/waiting.ts';
import { toBytes } from '../../../../x86/numbers.ts';
import type { Settable } from '../../machine.ts';
import { MONITOR_SECONDS } from '../process.ts';

const MOST_TEXT = 1 << 16;
/** EFAULT. */
const BAD_ADDRESS = 'E14';
/** As in QEMU's gdb-xml/i386-64bit.xml and i386-32bit.xml. */
const NUMBERS: Readonly<Record<Settable, number>> = { rax: 0, rcx: 2, rdx: 3, ip: 16, cr0: 27, cr3: 29, cr4: 30 };
const NARROW_NUMBERS: typeof NUMBERS = { rax: 0, rcx: 1, rdx: 2, ip: 8, cr0: 19, cr3: 21, cr4: 22 };

const checksum = (body: string): string =>
  (Buffer.from(body, 'latin1').reduce((sum, byte) => sum + byte, 0) & 0xff).toString(16).padStart(2, '0');

export const packet = (body: string): string => `$${body}#${checksum(body)}`;

/** The whole packets in `text`, and the start of the next. */
export function parsePackets(text: string): { bodies: string[]; rest: string } {
  const bodies: string[] = [];
  let end = 0;
  for (const { 0: whole, 1: body = '', 2: sum = '', index } of text.matchAll(/\$([^$#]*)#(..)/gs)) {
    if (sum.toLowerCase() !== checksum(body))
      throw new EnvironmentError("QEMU's gdb stub sent a packet with a wrong checksum");
    bodies.push(body);
    end = index + whole.length;
  }
  const start = text.lastIndexOf('$');
  if (text.length - end > MOST_TEXT) throw new EnvironmentError("QEMU's gdb stub sent a packet with no end");
  return { bodies, rest: start >= end ? text.slice(start) : '' };
}

export class Gdb {
  private rest = '';
  private replies: string[] = [];

  constructor(
    private readonly stream: Duplex,
    private readonly changes: Changes,
  ) {
    stream.on('data', (bytes: Buffer) => {
      try {
        const { bodies, rest } = parsePackets(this.rest + bytes.toString('latin1'));
        this.rest = rest;
        this.replies = [...this.replies, ...bodies].slice(-8);
        changes.notify();
      } catch (error) {
        changes.fail(error as Error);
      }
    });
  }

  /** A hardware breakpoint on every CPU, which needs no mapping and changes no memory. */
  async setBreakpoint(address: bigint, on: boolean): Promise<void> {
    // Stop replies, which start with T, come whenever the guest pauses.
    const reply = await this.request(`${on ? 'Z' : 'z'}1,${address.toString(16)},1`, (body) => !body.startsWith('T'));
    if (reply !== 'OK')
      throw new EnvironmentError(`QEMU refused a hardware breakpoint at 0x${address.toString(16)} (${reply})`);
  }

  /** One instruction on the CPU that stopped last. */
  async step(): Promise<void> {
    await this.request('s', (body) => /^[TW]/.test(body));
  }

  /** The other CPUs stand still. */
  async stepCpu(cpu: number): Promise<void> {
    await this.request(`vCont;s:${(cpu + 1).toString(16)}`, (body) => /^[TW]/.test(body));
  }

  async writePhysical(address: bigint, bytes: Uint8Array): Promise<void> {
    await this.order('Qqemu.PhyMemMode:1');
    const write = `M${address.toString(16)},${bytes.length.toString(16)}:${Buffer.from(bytes).toString('hex')}`;
    // An older QEMU drops a write to ROM, and a newer one refuses it. Either way the memory stays as it was.
    await this.order(write, BAD_ADDRESS);
  }

  async setRegister(cpu: number, name: Settable, value: bigint): Promise<void> {
    // QEMU sets single registers only for a client that has asked for their list.
    const target = await this.request('qXfer:features:read:target.xml:0,400', (body) => !body.startsWith('T'));
    const [numbers, size] = target.includes('32bit') ? [NARROW_NUMBERS, 4] : [NUMBERS, 8];
    for (const use of 'gc') await this.order(`H${use}${(cpu + 1).toString(16)}`);
    await this.order(`P${numbers[name].toString(16)}=${Buffer.from(toBytes([value])).toString('hex', 0, size)}`);
  }

  private async order(body: string, harmless?: string): Promise<void> {
    const reply = await this.request(body, (each) => !each.startsWith('T'));
    if (reply !== 'OK' && reply !== harmless)
      throw new EnvironmentError(`QEMU's gdb stub refused ${body.slice(0, 40)} (${reply})`);
  }

  /** No packet is acknowledged: a byte that arrives while the guest runs would stop it. */
  private async request(body: string, isReply: (body: string) => boolean): Promise<string> {
    this.replies = [];
    this.stream.write(packet(body));
    const reply = await this.changes.until(() => this.replies.find(isReply), MONITOR_SECONDS * 1000);
    if (reply === undefined) throw new EnvironmentError(`QEMU's gdb stub did not answer ${body}`);
    return reply;
  }
}
