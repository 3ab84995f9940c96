// Once gdtlab has looked at the user's QEMU, it lets that go on as it would have, or ends it.

import { setTimeout } from 'node:timers/promises';
import { actionsOf } from '../engines/qemu/command-line/machine-config.ts';
import type { QemuGuest } from '../engines/qemu/guest.ts';

/** QEMU has to put the terminal back, and to flush its disks. */
const QUIT_MS = 10_000;
const POLL_MS = 10;

/** Whether QEMU ends now of its own accord, or by the user's. */
export function endsByItself(guest: QemuGuest): boolean {
  const { reboot, shutdown } = actionsOf(guest.parts.setup.described);
  const isDown = guest.shutdown === 'power-off' || (guest.shutdown === 'reset' && reboot === 'shutdown');
  const { qemu, tracer, exitStatus } = guest;
  return (
    qemu.process.ended || tracer.signal !== undefined || exitStatus !== undefined || (isDown && shutdown === 'poweroff')
  );
}

/** Resolves when QEMU has ended. With `staysUp`, that is left to the guest and the user. */
export async function handBack(guest: QemuGuest, staysUp: boolean): Promise<void> {
  const { process: qemu, qmp } = guest.qemu;
  const { tracer, parts } = guest;
  const actions = actionsOf(parts.setup.described);
  const goesOn = staysUp && !endsByItself(guest);
  try {
    guest.tracePlugin?.reset();
    await qmp.execute('set-action', { ...actions });
    if (goesOn) await guest.editor.clear();
    guest.tracePlugin?.state.write('pause', [0n]);
    await tracer.release(goesOn);
    if (goesOn && guest.shutdown === 'reset' && actions.reboot === 'reset') {
      await qmp.execute('system_reset');
      await qemu.changes.until(() => qmp.take('RESET'), QUIT_MS);
      await qmp.execute('cont');
    } else if (goesOn && !guest.shutdown && !guest.running) await qmp.execute('cont');
    const isOver = (): true | undefined =>
      tracer.signal !== undefined || parts.exitPort?.status !== undefined || undefined;
    while (goesOn && !(await qemu.changes.until(isOver, parts.exitPort ? POLL_MS : QUIT_MS)));
    if (parts.exitPort?.status !== undefined) await qmp.human(parts.exitPort.exitCommand);
    else if (tracer.signal !== undefined) process.kill(qemu.pid, tracer.signal);
    else if (!tracer.exiting) await qmp.execute('quit');
  } catch {
    // QEMU has ended, or is past taking commands and is ended below.
  }
  await Promise.race([qemu.exited, setTimeout(QUIT_MS, undefined, { ref: false })]);
  await guest.destroy();
}
