/** The text in a file, whatever its byte-order mark and line ends, or nothing if it is binary. */
export function decodeText(bytes: Uint8Array): string | undefined {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  // biome-ignore lint/suspicious/noControlCharactersInRegex: these are what marks a file as binary
  if (/[\0-\x08\x0e-\x19\x1c-\x1f]/.test(text)) return undefined;
  return (
    text
      .replace(/\r\n?/g, '\n')
      .replace(/[\u00a0\u2007\u202f]/g, ' ')
      // biome-ignore lint/suspicious/noControlCharactersInRegex: terminal colours, and the end-of-file mark of DOS
      .replace(/\x1b\[[\d;]*[mK]|\x1a|[\ufeff\u200b]/g, '')
  );
}

function encodingOf(bytes: Uint8Array): string {
  const head = bytes.subarray(0, 64);
  const ascii = (parity: number): boolean =>
    head.length > 1 && head.every((byte, index) => (index % 2 === parity ? byte >= 9 && byte < 0x7f : byte === 0));
  if ((head[0] === 0xff && head[1] === 0xfe) || ascii(0)) return 'utf-16le';
  return (head[0] === 0xfe && head[1] === 0xff) || ascii(1) ? 'utf-16be' : 'utf-8';
}
