// The interrupt controllers, as QEMU's monitor shows them with `info pic` and `info lapic`.

/** An 8259. Each mask has a bit for each of its eight lines. */
export interface Pic {
  readonly base: number;
  readonly masked: number;
  readonly pending: number;
  readonly inService: number;
}

/** Each list holds vectors. */
export interface LocalApic {
  readonly cpu: number;
  readonly pending: readonly number[];
  readonly inService: readonly number[];
}

export interface InterruptControllers {
  /** The first has IRQ 0 to 7. */
  readonly pics: readonly Pic[];
  readonly apics: readonly LocalApic[];
}

export function parsePics(text: string): Pic[] {
  return [...text.matchAll(/^pic(\d): irr=(\w+) imr=(\w+) isr=(\w+) .*irq_base=(\w+)/gm)]
    .sort((a, b) => Number(a[1]) - Number(b[1]))
    .map((match) => {
      const [pending = 0, masked = 0, inService = 0, base = 0] = match
        .slice(2)
        .map((digits) => Number.parseInt(digits, 16));
      return { base, masked, pending, inService };
    });
}

export function parseLocalApic(cpu: number, text: string): LocalApic {
  const listed = (name: string): number[] =>
    (new RegExp(`^${name}\\s(.*)`, 'm').exec(text)?.[1]?.match(/\d+/g) ?? []).map(Number);
  return { cpu, pending: listed('IRR'), inService: listed('ISR') };
}

/** The line of the PICs that is open and has this vector. */
export function irqOn(
  controllers: InterruptControllers | undefined,
  vector: number,
): { irq: number; base: number } | undefined {
  return controllers?.pics.flatMap(({ base, masked, inService }, index) => {
    const line = vector - base;
    const isOpen = line >= 0 && line < 8 && ((~masked | inService) >> line) & 1;
    return isOpen ? { irq: 8 * index + line, base } : [];
  })[0];
}
