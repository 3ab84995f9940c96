// The record of one boot: its events, what it has printed, and what it is doing.

import type { Guest } from '../engines/machine.ts';
import type { TraceEvent } from '../engines/trace-events.ts';
import { GuestActivity } from './activity/activity.ts';
import { BootProgress } from './boot-progress.ts';
import { LoaderScreen } from './loader-screen.ts';
import { PrintedText } from './printed-text.ts';
import { Recorder } from './recorder.ts';
import type { RunPlan } from './run-plan.ts';
import type { Emulator } from './start-emulator.ts';

export class Run {
  readonly guest: Guest;
  readonly boot: BootProgress;
  readonly recorder: Recorder;
  readonly printed: PrintedText;
  readonly loader: LoaderScreen;
  readonly activity: GuestActivity;

  /** For a guest that stands at its reset. */
  constructor(plan: RunPlan, { guest, consoles }: Emulator) {
    this.guest = guest;
    this.boot = new BootProgress(plan.kernel, plan.symbolMap, consoles.serial, plan.allows);
    this.recorder = new Recorder(guest, this.boot, plan.checksAccesses);
    this.printed = new PrintedText(guest, consoles);
    this.loader = new LoaderScreen(guest, this.boot, !plan.isLive);
    const progressOf = (): number => this.recorder.progress + consoles.length;
    const waits = plan.stops.input ? { ...plan.waits, realClockMs: plan.waits.usersClockMs } : plan.waits;
    this.activity = new GuestActivity(guest, progressOf, waits);
    this.recorder.attach();
  }

  listen(event: TraceEvent): Promise<void> | void {
    return event.kind === 'step' && event.cause === 'visit' ? this.activity.visit(event) : this.recorder.listen(event);
  }
}
