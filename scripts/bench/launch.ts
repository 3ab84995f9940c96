// `launch`, beside a bare QEMU and its sockets.

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { execa } from 'execa';
import { packageRoot } from '../../host/package-root.ts';
import { range } from '../../x86/numbers.ts';
import { bareQemu } from './kernels.ts';
import { medians, ms, node, QEMU, report } from './measure.ts';

const LIBRARY = pathToFileURL(join(packageRoot(), 'dist/harness/index.js')).href;
const CASES = join(packageRoot(), 'test/kernels/cases');
const C_FLAGS = '-m32 -g -ffreestanding -fno-pie -no-pie -fno-toplevel-reorder -nostdlib -static -w'.split(' ');
const ROUNDS = 10_000;

export async function benchLaunch(folder: string): Promise<void> {
  const kernel = join(folder, 'prompt');
  const link = '-Wl,-N,-Ttext=0x100000,--build-id=none';
  await execa('gcc', [...C_FLAGS, link, `-I${CASES}`, join(CASES, 'working/prompt.c'), '-o', kernel]);
  const script = (name: string, body: string): string => {
    const start = `import { launch } from '${LIBRARY}'; const vm = await launch(${JSON.stringify(kernel)});`;
    writeFileSync(join(folder, name), `${start} await vm.waitFor('booted'); ${body} await vm.close();`);
    return join(folder, name);
  };
  const first = script('first.mjs', '');
  writeFileSync(join(folder, 'import.mjs'), `import '${LIBRARY}';`);
  const [imported = 0, own = 0, empty = 0, bare = 0] = await medians(
    21,
    () => node(join(folder, 'import.mjs')),
    () => node(first),
    () => node('-e', '0'),
    () => bareQemu('booted', '-kernel', kernel),
  );
  report('importing the library', `${ms(imported)}; \`node -e 0\` ${ms(empty)}`, imported / empty);
  report(
    'launch to the first line',
    `${ms(own)}; node ${ms(empty)} plus a bare QEMU ${ms(bare)}`,
    own / (empty + bare),
  );

  const rounds = script(
    'rounds.mjs',
    `const marks = [];
    for (let round = 1; round <= ${ROUNDS}; round++) {
      await vm.type('n'); await vm.waitFor('counted'); await vm.read('counter', 4);
      if (round % ${ROUNDS / 10} === 0) marks.push([performance.now(), process.memoryUsage.rss() / 2 ** 20]);
    }
    console.log(JSON.stringify([marks[0], marks.at(-1)]));`,
  );
  const [[from, early], [to, late]]: [[number, number], [number, number]] = JSON.parse(
    (await execa(process.execPath, [rounds])).stdout,
  );
  const [round, bareRound] = [(to - from) / (0.9 * ROUNDS), await bareRoundMs(folder, kernel)];
  report(
    'type, waitFor and read',
    `${round.toFixed(2)} ms; bare sockets ${bareRound.toFixed(2)} ms`,
    round / bareRound,
  );
  report(
    'memory after 10,000 rounds against 1,000',
    `${late.toFixed(0)} MiB against ${early.toFixed(0)} MiB`,
    late / early,
  );
}

/** A byte to the serial port, its answer, and four bytes of memory through QMP. */
async function bareRoundMs(folder: string, kernel: string): Promise<number> {
  const servers = ['serial', 'qmp'].map((name) => createServer().listen(join(folder, name)));
  const ends = ['-serial', `unix:${join(folder, 'serial')}`, '-qmp', `unix:${join(folder, 'qmp')}`];
  const qemu = execa('qemu-system-x86_64', [...QEMU, ...ends, '-kernel', kernel], { reject: false, timeout: 120_000 });
  const [serial, qmp] = (await Promise.all(servers.map(async (each) => (await once(each, 'connection'))[0]))) as [
    Socket,
    Socket,
  ];
  const ask = (socket: Socket, question: string, answer: string): Promise<void> =>
    new Promise((resolve) => {
      let text = '';
      socket.removeAllListeners('data').on('data', (bytes) => {
        text += bytes;
        if (text.includes(answer)) resolve();
      });
      socket.write(question);
    });
  await ask(qmp, '{"execute":"qmp_capabilities"}', '"return"');
  await ask(serial, '', '> ');
  const start = performance.now();
  for (const _ of range(ROUNDS)) {
    await ask(serial, 'n', 'counted');
    await ask(qmp, '{"execute":"human-monitor-command","arguments":{"command-line":"x /1w 0x100000"}}', '"return"');
  }
  const time = (performance.now() - start) / ROUNDS;
  qemu.kill('SIGKILL');
  await qemu;
  for (const server of servers) server.close();
  return time;
}
