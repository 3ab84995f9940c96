export const buildFormats = ['rom', 'disk', 'multiboot', 'bin', 'nasm', 'gas', 'c', 'rust', 'h'] as const;
export type BuildFormat = (typeof buildFormats)[number];
