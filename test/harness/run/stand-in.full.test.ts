// Each command line runs once on a plain QEMU and once under gdtlab, and must leave the same behind.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { asmKernel, workingKernel } from '../../kernels/cases.ts';
import { BIN, serious } from '../../support.ts';
import { AFTER_EXIT, EXIT_DEVICE, NO_DISPLAY, onTerminal, project, QEMU, say, shell } from './project.ts';

const HEADLESS = `${QEMU} -display none`;
const talker = () => asmKernel(`PROTECTED_MODE\n${say('hi\n')}\n${say('e9', 0xe9)}\nPOWER_OFF`);
const exitsAt = (port, width) => () =>
  asmKernel(`PROTECTED_MODE\n${say('hi')}\nmov eax, 0x15\nmov dx, ${port}\nout dx, ${width}\n${AFTER_EXIT}`);
const sector = () =>
  asmKernel(`org 0x7c00\nSECTOR_START\n${say('real')}\nmov al, 0x10\nout 0xf4, al\njmp $\nSECTOR_END`);
const working =
  (name, ...defines) =>
  () =>
    workingKernel(name, ...defines);
const resets = () => asmKernel(`PROTECTED_MODE\n${say('hi')}\nmov al, 0xfe\nout 0x64, al\nHALT`);
const traps = () =>
  asmKernel('PROTECTED_MODE\nGATE 0x80, back\nmov ecx, 300\nagain: int 0x80\nloop again\nPOWER_OFF\nback: iretd');
const SPIN = () => asmKernel(`PROTECTED_MODE\n${say('up')}\nagain: inc eax\njmp again`);
const CONFIG = '[drive]\n  file = "k"\n  format = "raw"\n[device]\n  driver = "isa-debug-exit"\n  iobase = "0xf4"\n';
const JSON_DISK = `-blockdev '{"driver":"raw","node-name":"d","file":{"driver":"file","filename":"k"}}' -device '{"driver":"ide-hd","drive":"d"}'`;
const FLOOD = '@'.repeat(20_000);

test.concurrent.for([
  ['output that nobody waits for', working('serial-flood.asm'), `${HEADLESS} -kernel k -serial stdio`, FLOOD, 0],
  ['file:/dev/stdout', working('serial-flood.asm'), `${HEADLESS} -kernel k -serial file:/dev/stdout`, FLOOD, 0],
  [
    'an inherited descriptor',
    working('serial-flood.asm'),
    `${HEADLESS} -kernel k -serial file:/dev/fd/9 9>&1`,
    FLOOD,
    0,
  ],
  [
    'a long computation',
    working('computes-then-reports.asm', 'STEPS=200'),
    `${HEADLESS} -kernel k -debugcon stdio`,
    '@',
    0,
  ],
  ['many system calls', working('calls-then-fails.asm'), `${HEADLESS} -kernel k ${EXIT_DEVICE}`, '', 35],
  [
    'input that comes late',
    working('waits-for-input.asm'),
    `(sleep 7; printf x) | ${HEADLESS} -kernel k -serial stdio`,
    'x',
    0,
  ],
  ['a reset that the guest asks for', working('reboots-once.asm'), `${HEADLESS} -kernel k -debugcon stdio`, '12', 0],
  [
    'a reset by LIDT and INT3',
    () => asmKernel('PROTECTED_MODE\nmov word [idtr], 0\nlidt [idtr]\nint3'),
    `${HEADLESS} -kernel k -no-reboot`,
    '',
    0,
  ],
  ['-action reboot=shutdown', resets, `${HEADLESS} -kernel k -serial stdio -action reboot=shutdown`, 'hi', 0],
  [
    "the last byte of the exit device's ports",
    exitsAt(0xf7, 'al'),
    `${HEADLESS} -kernel k -serial stdio ${EXIT_DEVICE}`,
    'hi',
    43,
  ],
  [
    "the exit device's default port",
    exitsAt(0x501, 'ax'),
    `${HEADLESS} -kernel k -serial stdio -device isa-debug-exit`,
    'hi',
    43,
  ],
  [
    'a device in JSON',
    exitsAt(0xf4, 'eax'),
    `${HEADLESS} -kernel k -serial stdio -device '{"driver":"isa-debug-exit","iobase":244,"iosize":4}'`,
    'hi',
    43,
  ],
  [
    'a disk in JSON, that stays in real mode',
    sector,
    `${HEADLESS} ${JSON_DISK} -serial stdio ${EXIT_DEVICE}`,
    'real',
    33,
  ],
  ['-readconfig', sector, `${HEADLESS} -readconfig config -serial stdio`, 'real', 33],
  ['-machine kernel=', talker, `${HEADLESS} -machine pc,kernel=k -serial stdio`, 'hi\n', 0],
  [
    'a folder as a disk',
    talker,
    `mkdir d; ${HEADLESS} -kernel k -serial stdio -drive file.driver=vvfat,file.dir=d,format=raw,if=virtio,readonly=on`,
    'hi\n',
    0,
  ],
  ['a thread for each CPU', talker, `${HEADLESS} -kernel k -serial stdio -accel tcg,thread=multi`, 'hi\n', 0],
  ['-nographic', talker, `${QEMU} -kernel k -nographic`, expect.stringMatching(/SeaBIOS.*hi\n/s), 0],
  [
    'one chardev for two ports',
    talker,
    `${HEADLESS} -kernel k -chardev stdio,id=c,mux=on -serial chardev:c -device isa-debugcon,chardev=c`,
    'hi\ne9',
    0,
  ],
  ['-D log%d', traps, `${HEADLESS} -kernel k -d int -D log%d & wait $!; grep -c v=80 log$!`, '300\n', 0],
  ['a log on standard error', traps, `${HEADLESS} -kernel k -d int 2>&1 | grep -c v=80`, '300\n', 0],
  [
    '-pidfile and SIGTERM',
    SPIN,
    `${HEADLESS} -kernel k -serial file:s -pidfile pid 2>said & until grep -qs up s; do sleep 0.1; done; [ $(cat pid) = $! ] && kill $!; wait $!; grep -c "signal 15 from pid $$" said`,
    '1\n',
    0,
  ],
  [
    'SIGKILL as soon as it has printed',
    SPIN,
    `mkfifo s; ${HEADLESS} -kernel k -serial file:s & head -c 2 s; kill -9 $!; wait $! 2>&-`,
    'up',
    137,
  ],
])('%s', async ([, build, line, out, status], { expect }) => {
  const files = { k: build(), config: CONFIG };
  const script = `{ ${line}; } >out 2>err; echo $? >status`;
  // SeaBIOS sends the end of its last line from a timer, which may or may not come before the kernel starts.
  const steady = (text) => text.replace(/(?<=Booting from ROM)[.\r\n]*/, '');
  const left = (cwd) => ['out', 'err', 'status'].map((name) => steady(readFileSync(join(cwd, name), 'latin1')));
  const cwd = project(files);
  const [watched] = await Promise.all([
    shell(files, ['--json'], script),
    execa('sh', ['-c', script], { cwd, stdin: 'ignore', env: NO_DISPLAY }),
  ]);
  expect(left(cwd)).toEqual([out, expect.any(String), `${status}\n`]);
  expect(left(watched.cwd)).toEqual(left(cwd));
  expect([watched.exitCode, watched.reports.map(serious), watched.reports[0].endedGuest]).toEqual([0, [[]], undefined]);
});

test.concurrent('without the plugin, the exit status is still that of the guest', async () => {
  const { stdout } = await shell(
    { k: exitsAt(0xf4, 'eax')() },
    ['--no-history', '--ignore', 'other-crash'],
    `${HEADLESS} -kernel k ${EXIT_DEVICE}; echo "<$?>"`,
  );
  expect(stdout).toContain('<43>');
});

describe.concurrent('on a terminal', () => {
  const run = `${process.execPath} ${BIN} run`;

  test('-display curses has it, and the terminal is as it was afterwards', async () => {
    const k = asmKernel('PROTECTED_MODE\nmov dword [0xb8000], 0x075a0759\nmov al, 0xff\nout 0x21, al\nsti\nhlt');
    const { stdout } = await onTerminal(
      project({ k }),
      `stty -g; ${run} --timeout 3 -- ${QEMU} -kernel k -display curses; stty -g`,
    );
    const settings = stdout.match(/[\da-f]+(:[\da-f]+){20,}/g);
    expect(stdout).toMatch(/YZ.*no fault found.*waiting for input.*gdtlab ended the guest/s);
    expect(settings).toEqual([settings[0], settings[0]]);
  });

  test('a guest that somebody types into outlives the time-out, and lines wrap again after -nographic', async () => {
    const cwd = project({ k: workingKernel('prompt.c', 'SLEEP') });
    const line = `${run} --timeout 5 -- ${QEMU} -kernel k -nographic ${EXIT_DEVICE} -debugcon file:up`;
    const { stdout } = await onTerminal(
      cwd,
      line,
      'until [ -e up ]; do sleep 0.1; done; sleep 2; printf n; sleep 5; printf x',
    );
    expect(stdout).toMatch(/counted.*all tests passed.*\[\?7h.*ended QEMU with status 33/s);
  });

  test('Ctrl-C gives the report on a guest that was left running', async () => {
    const cwd = project({ k: workingKernel('prompt.c') });
    const line = `trap : INT; ${run} --keep-running -- ${HEADLESS} -kernel k -serial file:s; echo "<$?>"`;
    const { stdout } = await onTerminal(cwd, line, "until grep -qs booted s; do sleep 0.1; done; printf '\\003'");
    expect(stdout).toMatch(/terminating on signal 2.*✓ k: no fault found; looked when the command ended QEMU.*<130>/s);
  });
});
