// A GRUB whose grub.cfg sets no time-out waits in its menu for ever. Nobody is there to press Enter, so gdtlab does.

import type { Guest } from '../engines/machine.ts';
import type { BootProgress } from './boot-progress.ts';
import { screenText } from './printed-text.ts';

const MENU = /Press enter to boot the selected OS/;
const COUNTDOWN = /will be executed automatically/;

export class LoaderMenu {
  private looks = 0;
  private hasPressed = false;

  constructor(
    private readonly guest: Guest,
    private readonly boot: BootProgress,
  ) {}

  /** Presses once, so that GRUB's words stay on the screen if it then refuses the kernel. */
  async leave(): Promise<void> {
    if (this.hasPressed || !this.boot.isInLoader) return;
    const text = `${await screenText(this.guest)}\n${this.boot.serial.text}`;
    this.looks = MENU.test(text) && !COUNTDOWN.test(text) ? this.looks + 1 : 0;
    // The countdown is printed just after the menu.
    this.hasPressed = this.looks > 1;
    if (this.hasPressed) await this.guest.pressEnter();
  }
}
