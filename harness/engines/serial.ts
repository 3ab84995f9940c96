import { Tail } from '../../host/tail.ts';

// biome-ignore lint/suspicious/noControlCharactersInRegex: a terminal's escape sequences
const ESCAPES = /\x1b(?:\[[\d;?=]*[ -/]*[@-~]|[()][\dA-Z]|[@-Zc])/g;
const UEFI_START = /BdsDxe: starting Boot\w+ "(?!EFI Internal Shell|UiApp)[^"]*"/;

/** A guest's serial output: its end, and what has gone by. */
export class Serial {
  /** Whether the awaited text has appeared. */
  matched = false;
  /** Whether OVMF has said that it starts the image. */
  applicationStarted = false;
  private readonly tail = new Tail(1 << 13);
  private readonly decoder = new TextDecoder();

  constructor(private readonly awaited?: string) {}

  /** The last lines, as plain text. */
  get text(): string {
    return this.tail.text.replace(ESCAPES, '').replaceAll('\r', '').slice(-4096);
  }

  add(bytes: Uint8Array): void {
    const more = this.decoder.decode(bytes, { stream: true });
    // The text may arrive in pieces, and with colours in the middle of it.
    const recent = this.tail.text.slice(-(this.awaited?.length ?? 0) - 200) + more;
    this.tail.add(more);
    if (this.awaited !== undefined)
      this.matched ||= recent.includes(this.awaited) || recent.replace(ESCAPES, '').includes(this.awaited);
    this.applicationStarted ||= UEFI_START.test(recent);
  }
}
