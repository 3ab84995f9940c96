// Adds to a QEMU command line what recording needs, and starts the guest.

import { openSync, renameSync, statSync, symlinkSync } from 'node:fs';
import { Socket } from 'node:net';
import { join, resolve } from 'node:path';
import { FollowedFile } from '../../../host/follow-file.ts';
import { makePipes, openPipe, pipeStream } from '../../../host/pipe.ts';
import { AwaitedSocket } from '../../../host/socket.ts';
import type { Recording } from '../machine.ts';
import type { Consoles } from '../serial.ts';
import type { ConsoleCopy } from './command-line/console-copies.ts';
import { hasDebugcon, withConsoleCopies } from './command-line/console-copies.ts';
import { devicesOf, exitDeviceOf, hasOwnDebugger } from './command-line/machine-config.ts';
import { escapeCommas, parseArguments } from './command-line/syntax.ts';
import { ExitPort } from './exit-port.ts';
import { QemuGuest } from './guest.ts';
import { QemuTracePlugin } from './plugin/trace-plugin.ts';
import type { QemuConnection } from './process.ts';
import { GDB_CHARDEV } from './process.ts';
import type { QemuSetup } from './qemu-setup.ts';

/** 128 ns an instruction: quick enough for a timer of 1000 Hz, and a loop that spins gets through its seconds soon. */
const OWN_CLOCK = ['-icount', 'shift=7,sleep=off', '-rtc', 'clock=vm'];
/** How often the guest's output is read: while a text is awaited, and otherwise. */
const [EAGER_MS, LAZY_MS] = [2, 20];

export async function startQemuGuest(
  folder: string,
  setup: QemuSetup,
  consoles: Consoles,
  recording: Recording,
  signal?: AbortSignal,
): Promise<QemuGuest> {
  const { users, usesKvm, described = setup.args } = setup;
  const exitDevice = exitDeviceOf(described);
  const exitPort = exitDeviceOf(setup.args) && !recording.plugin ? new ExitPort(folder) : undefined;
  const machine = exitPort && exitDevice ? exitPort.replaceIn(setup.args, exitDevice) : setup.args;
  // A kernel can tell that the port is there, so the user's own machine gets one only where it is asked for.
  const debugcon = hasDebugcon(described) || (users && !consoles.failOn) ? [] : [{ name: 'debugcon', value: 'null' }];
  // QEMU takes from PORT.in only what the UART has room for. It drops output that its backend cannot take, and /dev/null takes all.
  const port = recording.takesInput ? join(folder, 'serial') : undefined;
  const firstSerial = machine.find(({ name }) => name === 'serial');
  const wired = machine.map((each) => (port && each === firstSerial ? { ...each, value: `pipe:${port}` } : each));
  if (port) symlinkSync('/dev/null', `${port}.out`);
  const { args, copies } = withConsoleCopies([...wired, ...debugcon], folder, 'gdtlab-exit');
  const log = join(folder, 'log');
  const pipes = [
    log,
    ...(port ? [`${port}.in`] : []),
    ...copies.flatMap(({ path, isUsers }) => (path && !isUsers ? path : [])),
  ];
  for (const spare of setup.sparePipes?.slice(0, pipes.length) ?? []) renameSync(spare, pipes.pop() ?? '');
  await makePipes(pipes, signal);

  const plugin = recording.plugin === undefined ? undefined : new QemuTracePlugin(folder);
  const socket = plugin && new AwaitedSocket(join(folder, 'plugin'));
  const logItems = [...new Set(['cpu_reset', ...(plugin ? ['plugin'] : []), ...(users?.logItems ?? [])])];
  const pluginOptions = {
    file: escapeCommas(recording.plugin ?? ''),
    shared: plugin?.state.path,
    socket: socket?.path,
    ...(exitDevice && { 'exit-port': exitDevice.port, 'exit-size': exitDevice.size }),
    ...(recording.mayMuteLog && !logItems.includes('int') && !logItems.includes('all') && { mute: 'on' }),
    ...(users && { 'users-qemu': 'on' }),
    ...(recording.takesInput && { driven: 'on' }),
    ...(recording.recordFile && { record: recording.recordFile }),
  };
  // Under shutdown=pause a panic that the guest reports would not end QEMU as the user has asked.
  const keepsShutdown = users && devicesOf(described).some(({ driver }) => driver?.startsWith('pvpanic'));
  const own = [
    ...(hasOwnDebugger(args) ? [] : ['-gdb', `chardev:${GDB_CHARDEV}`]),
    ...['-no-reboot', ...(keepsShutdown ? [] : ['-no-shutdown'])],
    ...(usesKvm ? [] : ['-d', ['int', ...logItems].join(), '-D', log]),
    ...(recording.ownClock ? OWN_CLOCK : []),
    ...(plugin
      ? [
          '-plugin',
          Object.entries(pluginOptions)
            .map(([key, value]) => `${key}=${value}`)
            .join(),
        ]
      : []),
  ];
  const logStream = pipeStream(log);
  const qemu = setup.start([...args, ...parseArguments(own)]);
  const followed = followCopies(copies, consoles, setup.cwd, qemu);
  if (port) for (const file of followed) file.wakeOnInput();
  const tracing = {
    qemu,
    log: logStream,
    logItems,
    plugin: plugin && socket && { state: plugin.state, socket },
    exitDevice,
    listener: recording.listener,
    onLog: users?.onLog,
  };
  return new QemuGuest({
    folder,
    setup: { ...setup, described },
    recording,
    consoles,
    followed,
    tracing,
    plugin,
    exitPort,
    serialInput:
      port === undefined ? undefined : new Socket({ fd: openPipe(`${port}.in`), readable: false, writable: true }),
  });
}

function followCopies(
  copies: readonly ConsoleCopy[],
  consoles: Consoles,
  cwd: string,
  qemu: QemuConnection,
): FollowedFile[] {
  const first = copies.find(({ port }) => port === 'serial');
  // Without the firmware's words, there is no telling when it starts the image.
  consoles.serial.applicationStarted ||= !first?.path;
  let isOpen = false;
  // Until QEMU has opened a file of the user's, that may hold an earlier run.
  qemu.ready.then(
    () => (isOpen = true),
    () => {},
  );
  return copies.flatMap((copy) => {
    const name = copy.port === 'debugcon' ? 'the debug console' : 'a further serial port';
    const { path, isUsers } = copy;
    if (path === undefined) consoles.unread.push(copy === first ? consoles.serial.name : name);
    if (path === undefined) return [];
    const serial = copy === first ? consoles.serial : consoles.add(name);
    const file = resolve(cwd, path);
    const open = (): number | undefined =>
      !isUsers
        ? openPipe(file)
        : isOpen && statSync(file, { throwIfNoEntry: false })?.isFile()
          ? openSync(file, 'r')
          : undefined;
    const heard = (bytes: Uint8Array): void => {
      serial.add(bytes);
      qemu.process.changes.notify();
    };
    return new FollowedFile(open, heard, serial.awaited === undefined ? LAZY_MS : EAGER_MS);
  });
}
