// The command line.

import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Command, CommanderError } from 'commander';
import { Interrupted } from '../errors/errors.ts';
import { packageRoot } from '../host/package-root.ts';
import { COMMANDS } from './commands.ts';
import { EXIT, type Invocation, printError, raiseExit } from './exit-status.ts';
import { print } from './stdout.ts';

function showVersion(): never {
  print(`${JSON.parse(readFileSync(join(packageRoot(), 'package.json'), 'utf8')).version}\n`);
  throw new CommanderError(0, 'commander.version', '');
}

function namesFifo(word: string): boolean {
  const path = word.replace(/^--[\w-]+=/, '');
  return existsSync(path) && statSync(path).isFIFO();
}

async function main(argv: readonly string[]): Promise<void> {
  const interrupted = new AbortController();
  // Reading a terminal or a FIFO blocks, and would block a handler too. Without one, the guardian cleans up.
  const own = argv.includes('--') ? argv.slice(0, argv.indexOf('--')) : argv;
  const mayBlock = (argv.includes('-') && argv[0] !== 'run') || own.some(namesFifo);
  for (const [signal, status] of mayBlock
    ? []
    : ([
        ['SIGHUP', 129],
        ['SIGINT', 130],
        ['SIGTERM', 143],
      ] as const)) {
    process.on(signal, () => {
      if (interrupted.signal.aborted) process.exit(status);
      raiseExit(status);
      interrupted.abort(new Interrupted(signal));
    });
  }
  // For these, what follows -- is not gdtlab's.
  const split =
    ['check', 'run', 'debug'].includes(argv[0] ?? '') && argv.includes('--') ? argv.indexOf('--') : argv.length;
  const run: Invocation = { signal: interrupted.signal, rest: argv.slice(split + 1) };
  const program = new Command('gdtlab')
    .description('Generate an x86 Global Descriptor Table, guard it in CI, and learn why a kernel crashes.')
    .option('-V, --version', 'output the version number')
    .on('option:version', showVersion)
    .configureOutput({ writeOut: print, outputError: (text) => printError(text.replace(/^error: /, '').trimEnd()) })
    .addHelpText(
      'after',
      '\nExamples:\n  gdtlab run -- make qemu\n  gdtlab check kernel.elf\n  gdtlab boot gdt.txt\n  gdtlab explain 0x00af9a000000ffff\n\nExit status: 0 passed; 1 the table or kernel is at fault; 2 bad usage or input; 3 the environment.',
    )
    .exitOverride();
  const named = COMMANDS.get(argv[0] ?? '');
  for (const load of named ? [named] : COMMANDS.values()) (await load())(program, run);
  try {
    await program.parseAsync(argv.slice(0, split), { from: 'user' });
  } catch (error) {
    if (error instanceof CommanderError) raiseExit(error.exitCode === 0 ? EXIT.passed : EXIT.input);
    else if (!interrupted.signal.aborted) printError(error);
  }
}

void main(process.argv.slice(2));
