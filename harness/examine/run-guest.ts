// One run of a kernel on one engine, from its start to a Capture.

import type { RunPlan } from '../recording/run-plan.ts';
import { awaitsStop } from '../recording/run-plan.ts';
import type { Emulator } from '../recording/start-emulator.ts';
import { withEmulator } from '../recording/start-emulator.ts';
import type { RecordedRun } from './boot.ts';
import { Boot } from './boot.ts';

/** A kernel that resets the machine so late has shown its last words, and is in no boot loop. */
const LAST_WORDS_SECONDS = 4;
/** So many boots in a row that run no new code before their reset are a boot loop. */
export const MOST_LIKE_BOOTS = 4;

/** The first run calls this, and `Rerun` does for every other. */
export function runGuest(plan: RunPlan): Promise<RecordedRun> {
  return withEmulator(plan, (emulator) => recordBoots(plan, emulator));
}

/** Follows the guest through the resets that it asks for. The first boot that fails counts, or else the last. */
async function recordBoots(plan: RunPlan, emulator: Emulator): Promise<RecordedRun> {
  const { guest } = emulator;
  const { stops, fails } = plan;
  const start = { realMs: performance.now(), fairMs: guest.clock.now() };
  let earlier: RecordedRun | undefined;
  for (let [likeBoots, firmwareResets] = [0, 0]; ; ) {
    const fresh = guest.tracePlugin?.fresh;
    const boot = new Boot(plan, emulator);
    const run = await boot
      .wait(stops, start)
      .then((reached) => boot.read(reached, start))
      .catch((error: unknown) => {
        if (!earlier || !guest.hasQuit) throw error;
      });
    const stop = run?.capture.stop;
    // The user may end QEMU while the firmware runs.
    if (!run || !stop || (earlier && !stop.started && stop.kind === 'after')) return earlier as RecordedRun;
    // After a reset SeaBIOS restores itself, and asks for another in every way that it knows.
    const isFirmwares =
      earlier && !stop.started && (stop.kind === 'reset' || run.capture.fault?.end === 'triple-fault');
    firmwareResets = isFirmwares ? firmwareResets + 1 : 0;
    if (isFirmwares && firmwareResets <= MOST_LIKE_BOOTS) {
      await guest.reboot?.();
      continue;
    }
    if (stop.kind !== 'reset') return run;
    const isLate = run.ranSeconds >= LAST_WORDS_SECONDS && !awaitsStop(stops);
    const text = `${stop.text}${isLate ? ', after some seconds' : ''}`;
    earlier = { ...run, capture: { ...run.capture, stop: { ...stop, kind: 'idle', text, missed: undefined } } };
    likeBoots = fresh === guest.tracePlugin?.fresh ? likeBoots + 1 : 0;
    const isLooping = !stops.keepRunning && (isLate ? likeBoots > 0 || !stops.input : likeBoots >= MOST_LIKE_BOOTS);
    if (!guest.reboot || !fails || isLooping) return isLate ? earlier : run;
    if (stop.started && fails(earlier.capture)) return stops.keepRunning || isLate ? earlier : run;
    await guest.reboot();
  }
}
