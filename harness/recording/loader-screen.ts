// What a boot loader shows before the kernel starts: a menu that waits, or why it refuses the kernel.

import type { Guest } from '../engines/machine.ts';
import type { BootProgress } from './boot-progress.ts';
import { screenText } from './printed-text.ts';

const MENU = /Press enter to boot the selected OS/;
const COUNTDOWN = /will be executed automatically/;
const REFUSAL = /^\s*error: /m;

export class LoaderScreen {
  /** GRUB shows that for ten seconds, and then its menu again. */
  refusal?: string;
  private looksAtMenu = 0;
  private hasPressed = false;

  /** A test that drives the guest presses its own keys. */
  constructor(
    private readonly guest: Guest,
    private readonly boot: BootProgress,
    private readonly mayPress: boolean,
  ) {}

  /** A GRUB with no time-out waits for ever, and nobody is there to press Enter. So gdtlab does, once. */
  async look(): Promise<void> {
    if (!this.boot.isInLoader) return;
    const screen = await screenText(this.guest);
    if (REFUSAL.test(screen)) this.refusal = screen;
    const text = `${screen}\n${this.boot.serial.text}`;
    this.looksAtMenu = MENU.test(text) && !COUNTDOWN.test(text) ? this.looksAtMenu + 1 : 0;
    // A countdown is printed just after the menu, so one look is not enough.
    if (!this.mayPress || this.hasPressed || this.looksAtMenu < 2) return;
    this.hasPressed = true;
    await this.guest.pressEnter();
  }
}
