// Bochs with no terminal, driven through its debugger.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Fault } from '../../../capture/cpu-state.ts';
import { InputError } from '../../../errors/errors.ts';
import { EmulatorProcess } from '../../../host/emulator-process.ts';
import { required } from '../../../host/programs.ts';
import { Tail } from '../../../host/tail.ts';
import { askTool } from '../../../host/tools.ts';
import { fitting, hex } from '../../../x86/numbers.ts';
import { LinearMemory, PhysicalMemory } from '../../../x86/paging.ts';
import type { Registers } from '../../../x86/registers.ts';
import type { Machine } from '../machine.ts';
import { parseBochsRegisters, parseIncidents, registerCommands } from './debugger-text.ts';

const SECONDS = 10;
const MOST_ANSWER = 1 << 20;
const PROMPT = /(<bochs:\d+> )/;
const LOG_LINE = /\d{11,}(?:[diewp]\[[^\]\n]{1,8}\] |: (?:iret|softint|exception \(not softint\)) ).*\n/g;
/** Instructions in a second of the guest's. */
export const SPEED = 50_000_000;

const COMMON = [
  // The only other display is a VNC server.
  'display_library: term',
  'sound: driver=dummy',
  'speaker: enabled=0',
  'log: -',
  'info: action=ignore',
  // With a fixed clock, every run is the same.
  'clock: sync=none, time0=946684800',
];

/** Its log says much, and the reason in one line. */
const lastWords = (output: string): string | undefined =>
  /exiting with the following message:\s*(.*)/.exec(output)?.[1]?.replace(/\s+/g, ' ') ??
  (/\d{11}[di]\[/.test(output) ? 'it crashed, and gave no reason' : undefined);

export function requireBochs(): string {
  const file = required('bochs');
  if (file.startsWith('/usr/bin/')) required('bochs-term');
  return file;
}

const flags = new Map<string, string>();

/** From version 3 on, the debugger starts only when it is asked for. */
function debuggerFlag(file: string): string {
  const flag = flags.get(file) ?? (askTool(file, ['--help']).includes('-debugger') ? '-debugger' : '');
  flags.set(file, flag);
  return flag;
}

export class BochsMachine implements Machine {
  readonly process: EmulatorProcess;
  readonly log = new Tail(1 << 16);
  protected onLine?: (line: string) => void;
  private readonly pending: { answer?: string }[] = [{}];
  private unread = '';
  private prompt = '';

  /** With `logged`, the log has every exception and its reason. */
  constructor(
    folder: string,
    settings: readonly string[],
    private readonly cpus: number,
    logged: boolean,
    speed = SPEED,
  ) {
    const each = Array.from({ length: cpus }, (_, index) => `cpu${index.toString(16)}=report`).join(', ');
    // A triple fault is a panic of the CPU. Reported, it leaves the state at the fault for the debugger.
    const actions = [
      `panic: action=fatal, term=report, ${each}`,
      logged ? `debug: action=ignore, ${each}` : 'error: action=ignore',
    ];
    const cpu = `cpu: model=corei7_haswell_4770, count=${cpus}, ips=${speed}, reset_on_triple_fault=0`;
    writeFileSync(
      join(folder, 'bochsrc'),
      `${[...COMMON, `vgaromimage: file=${required('bochs-vga')}`, cpu, ...actions, ...settings].join('\n')}\n`,
    );
    // In one stream, a fault's reason is sure to arrive before the prompt that follows it.
    const args = ['-c', `exec "$0" -q ${debuggerFlag(requireBochs())} -f bochsrc 2>&1`, requireBochs()];
    this.process = new EmulatorProcess({
      name: 'Bochs',
      file: '/bin/sh',
      args,
      folder,
      env: { TERM: 'dumb' },
      lastWords,
    });
    this.process.channel(1).on('data', (bytes: Buffer) => this.receive(bytes.toString('latin1')));
  }

  /** Sends a command. Its answer is there once the next prompt is. */
  send(command: string): { readonly answer?: string } {
    if (command.includes('\n')) throw new InputError('a debugger command is one line');
    const request = {};
    this.pending.push(request);
    this.process.channel(0).write(`${command}\n`);
    return request;
  }

  /** Whether the debugger has echoed the whole of the command that it is working on. */
  protected get hasEchoed(): boolean {
    return this.unread.includes('\n');
  }

  async monitor(command: string, seconds = SECONDS): Promise<string> {
    const request = this.send(command);
    const answer = await this.process.changes.until(() => request.answer, seconds * 1000);
    if (answer === undefined) throw this.process.error(`Bochs did not finish "${command}" within ${seconds} s`);
    return answer;
  }

  async registers(): Promise<Registers[]> {
    const all: Registers[] = [];
    for (let cpu = 0; cpu < this.cpus; cpu++) {
      if (this.cpus > 1) await this.monitor(`set $cpu = ${cpu}`);
      const answers = await Promise.all(registerCommands(cpu).map((command) => this.monitor(command)));
      all.push(parseBochsRegisters(answers));
    }
    return all;
  }

  async readPhysical(address: bigint, length: number): Promise<Uint8Array> {
    const bytes = Buffer.alloc(length + 3);
    for (let done = 0; done < length; done += 0x1_0000) {
      const count = Math.ceil(Math.min(length - done, 0x1_0000) / 4);
      const text = await this.monitor(`xp /${count}wx ${hex(fitting('address', address + BigInt(done), 64))}`);
      for (const [index, word] of (text.match(/(?<=\t)0x[\da-f]{8}/g) ?? []).slice(0, count).entries())
        bytes.writeUInt32LE(Number(word), done + index * 4);
    }
    return bytes.subarray(0, length);
  }

  async readLinear(address: bigint, length: number): Promise<Uint8Array> {
    const [registers] = (await this.registers()) as [Registers];
    const bytes = await new LinearMemory(new PhysicalMemory(this), registers).read(address, length);
    if (bytes.length < length)
      throw new InputError(`the ${length} bytes at linear address ${hex(address)} are not all mapped`);
    return bytes;
  }

  get hasTripleFault(): boolean {
    return this.log.text.includes('exception with no resolution');
  }

  async tripleFault(): Promise<Fault> {
    const { cpu = 0, chain = [], interrupt, reason } = parseIncidents(this.log.text).at(-1) ?? {};
    const all = await this.registers();
    return {
      end: 'triple-fault',
      cpu,
      chain,
      interrupt,
      registers: (all[cpu] ?? all[0]) as Registers,
      engineSays: reason,
    };
  }

  close(): Promise<void> {
    return this.process.close();
  }

  private receive(text: string): void {
    const rest = (this.unread + text).replace(LOG_LINE, (line) => {
      this.log.add(line);
      this.onLine?.(line);
      return '';
    });
    const pieces = rest.split(PROMPT);
    this.unread = (pieces.pop() ?? '').slice(-MOST_ANSWER);
    while (pieces.length > 0) {
      const [answer, prompt = ''] = pieces.splice(0, 2);
      // An interrupt that comes just after the guest has stopped makes the debugger print its prompt twice.
      if (answer || prompt !== this.prompt) Object.assign(this.pending.shift() ?? {}, { answer });
      this.prompt = prompt;
    }
    this.process.changes.notify();
  }
}
