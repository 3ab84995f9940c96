// The user's gdb, on a Unix socket in a private folder.

import { writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { startChild } from '../../host/child.ts';
import { makePipes, pipeStream } from '../../host/pipe.ts';
import { required } from '../../host/programs.ts';
import { withScratch } from '../../host/scratch.ts';
import { abortable } from '../../host/waiting.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { printableLines } from '../../report/text.ts';
import { hex } from '../../x86/numbers.ts';
import type { Registers } from '../../x86/registers.ts';
import { codeBits, linearIp } from '../../x86/registers.ts';
import type { QemuGuest } from '../engines/qemu/guest.ts';
import { Inspector } from '../live/inspect.ts';
import type { RunPlan } from '../recording/run-plan.ts';
import type { Emulator } from '../recording/start-emulator.ts';
import { tableText } from './table-text.ts';

export interface GdbSession {
  /** Whether QEMU is the 32-bit one. */
  readonly isNarrow: boolean;
  readonly commands: readonly string[];
  /** Where the guest was stopped, which tells the CPU. */
  readonly address?: bigint;
  readonly onStart: () => void;
}

const TABLES = { gdt: 'the GDT', tss: 'the TSS', idt: "the IDT's gates", here: 'the next instruction' } as const;
const IN_16_BIT_CODE =
  "This is 16-bit code, which gdb decodes wrongly, and without CS's base. The command here shows the next instruction.";

const inQuotes = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`;

/** Gives gdb's exit status. */
export function runGdb(
  plan: RunPlan,
  emulator: Emulator,
  { isNarrow, commands, address, onStart }: GdbSession,
): Promise<number | undefined> {
  const guest = emulator.guest as QemuGuest;
  return withScratch(async (folder) => {
    const [socket, request, answer, script] = ['socket', 'request', 'answer', 'script'].map((name) =>
      join(folder, name),
    ) as [string, string, string, string];
    const cpus = await guest.registers();
    const cpu = Math.max(
      0,
      cpus.findIndex((each) => linearIp(each) === address),
    );
    await guest.editor.clear();
    await guest.monitor(`gdbserver unix:${socket},server=on,wait=off`);
    await makePipes([request, answer]);
    const lines = [
      'set confirm off',
      `set architecture ${isNarrow ? 'i386' : 'i386:x86-64'}`,
      `target remote ${socket}`,
      ...(cpus.length > 1 ? [`thread ${cpu + 1}`] : []),
      'set confirm on',
      // Each asks gdtlab, so that gdb needs no Python.
      ...Object.entries(TABLES).flatMap(([name, title]) => [
        `define ${name}`,
        `eval "shell echo ${name} %d > ${request}; cat ${answer}", $_thread - 1`,
        'end',
        `document ${name}`,
        `Show ${title} of this CPU, decoded.`,
        'end',
      ]),
      ...(codeBits(cpus[cpu] as Registers) === 16 ? [`echo ${IN_16_BIT_CODE}\\n`] : []),
      'define hook-quit',
      'set confirm off',
      'end',
    ];
    writeFileSync(script, `${lines.join('\n')}\n`);
    const requests = pipeStream(request);
    createInterface({ input: requests }).on('line', async (line) => {
      const [name = '', index] = line.split(' ');
      const text = await tableText(name, new Inspector(guest), Number(index), plan.symbolMap).catch(
        (error: Error) => error.message,
      );
      await writeFile(answer, `${printableLines(text)}\n`).catch(() => {});
    });
    const stopEcho = echoSerial(emulator);
    const loads = symbolCommands(plan.symbolMap, cpus[cpu] as Registers).flatMap((command) => ['-ex', command]);
    onStart();
    const child = startChild(
      required('gdb'),
      ['-q', ...loads, '-x', script, ...commands.flatMap((command) => ['-ex', command])],
      {
        stdio: 'inherit',
        detached: false,
      },
    );
    try {
      return (
        await abortable(
          plan.machine.signal,
          () => child.signal('SIGTERM'),
          () => child.ended,
        )
      ).exitCode;
    } finally {
      stopEcho();
      requests.destroy();
    }
  });
}

/** What the guest prints from now on shows beside gdb's own output. */
function echoSerial({ consoles: { serial } }: Emulator): () => void {
  serial.onText = (text) => process.stdout.write(printableLines(text.replaceAll('\r', '')));
  return () => {
    serial.onText = undefined;
  };
}

/** gdb's pc is an offset in CS. The kernel may run at its load address, or where a loader has moved it. */
function symbolCommands(symbolMap: SymbolMap, registers: Registers): string[] {
  return symbolMap.all.flatMap((program, index) => {
    const { elf, path } = program;
    if (!elf || path === undefined) return [];
    const linked = program.linked(linearIp(registers));
    // gdb adds the offset in 64 bits, also to the addresses of a 32-bit file.
    const offset = BigInt.asUintN(
      64,
      linked === undefined || program.linked(registers.ip) === registers.ip ? program.moved(0n) : registers.ip - linked,
    );
    const file = inQuotes(resolve(path));
    // A higher-half kernel will go on at its linked addresses.
    const later =
      offset !== program.moved(0n) ? [`with confirm off -- add-symbol-file ${file} -o ${hex(program.moved(0n))}`] : [];
    return [
      `with confirm off -- ${index === 0 ? 'symbol-file' : 'add-symbol-file'} ${file} -o ${hex(offset)}`,
      ...later,
    ];
  });
}
