import { image, presets } from '../../../harness/index.ts';
import { file } from '../../support.ts';

/** It prints its command line and its modules, from the Multiboot information. */
export const ECHO = `
static void put(const char *text, const char *end) { for (; text != end && *text; text++) {
  u8 status; do __asm__ volatile("inb %w1, %0" : "=a"(status) : "d"(0x3fd)); while (!(status & 0x20));
  __asm__ volatile("outb %0, %w1" :: "a"(*text), "d"(0x3f8)); } }
void echo(u32 *info) {
  __asm__ volatile("outb %b0, %w1" :: "a"(3), "d"(0x3fb));
  put("[", 0); put((char *)info[4], 0);
  for (u32 index = 0, *module = (u32 *)info[6]; index < info[5]; index++, module += 4) {
    put("|", 0); put((char *)module[0], (char *)module[1]);
  }
  put("]\\n", 0); done();
}
__attribute__((naked)) void kmain(void) { __asm__("push %ebx; call echo"); }`;
export const FLAT = presets.flat32();
export const modules = () => [file('one', 'first'), file('two', 'second')];

export const ATTACHED = {
  'a CD': (path) => ['-cdrom', path],
  'a hard disk': (path) => ['-drive', `file=${path},format=raw,snapshot=on`],
  'a USB stick': (path) => [
    ...['-drive', `if=none,id=stick,file=${path},format=raw,snapshot=on`],
    ...['-device', 'qemu-xhci', '-device', 'usb-storage,drive=stick'],
  ],
};
export const WAYS = [
  ['iso', 'a CD'],
  ['iso', 'a USB stick'],
  ['disk', 'a hard disk'],
  ['disk', 'a USB stick'],
];
export const written = async (path, options) => file('image', await image(path, options));
