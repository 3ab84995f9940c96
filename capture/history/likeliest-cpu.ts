import type { Registers } from '../../x86/registers.ts';

/** QEMU's log does not say whose an exception is. This is the CPU that looks most like the one in the log. */
export function likeliestCpu(logged: Registers, cpus: readonly (Registers | undefined)[]): number {
  const { ip, general, gdtr, segments, mode } = logged;
  const scores = Array.from(cpus, (now) => {
    if (!now) return -1;
    const depth = Math.abs(Number((now.general.rsp ?? 0n) - (general.rsp ?? 0n)));
    const signs = [
      now.ip === ip,
      now.mode === mode,
      now.gdtr.base === gdtr.base,
      now.segments.tr.base === segments.tr.base,
      now.segments.gs.base === segments.gs.base,
    ];
    return signs.filter(Boolean).length + 1 / (1 + depth / 0x1000);
  });
  return Math.max(0, scores.indexOf(Math.max(...scores)));
}
