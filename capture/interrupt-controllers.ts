// The interrupt controllers, as QEMU's monitor shows them with `info pic` and `info lapic`.

import { listed } from '../x86/describe.ts';
import { hex, range } from '../x86/numbers.ts';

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

/** An interrupt that is in service, and one that has to wait for it. On the PICs they are IRQs, and on an APIC vectors. */
export interface HeldBack {
  readonly controller: 'first PIC' | 'second PIC' | 'local APIC';
  readonly cpu: number;
  readonly inService: number;
  readonly pending: number;
}

const CASCADE = 2;

const linesIn = (mask: number): number[] => range(8).filter((line) => (mask >> line) & 1);

/** The IRQs of both PICs that are in a state. The line that joins the two is left out. */
export function irqsThatAre(state: 'masked' | 'pending' | 'inService', pics: readonly Pic[]): number[] {
  return pics
    .flatMap((pic, index) => linesIn(pic[state]).map((line) => 8 * index + line))
    .filter((irq) => irq !== CASCADE);
}

/** On a PIC a lower line goes first. On an APIC a vector waits for any in its own group of 16, or a higher one. */
export function heldBack({ pics: [first, second], apics }: InterruptControllers): HeldBack | undefined {
  const onPic = (pic?: Pic): { inService: number; pending: number } | undefined => {
    const [inService] = linesIn(pic?.inService ?? 0);
    const pending =
      pic && inService !== undefined ? linesIn(pic.pending & ~pic.masked).find((line) => line >= inService) : undefined;
    return inService === undefined || pending === undefined ? undefined : { inService, pending };
  };
  const [low, high] = [onPic(first), first && !((first.masked >> CASCADE) & 1) ? onPic(second) : undefined];
  if (high) return { controller: 'second PIC', cpu: 0, inService: 8 + high.inService, pending: 8 + high.pending };
  if (low) {
    const behindCascade = 8 + (linesIn((second?.pending ?? 0) & ~(second?.masked ?? 0))[0] ?? CASCADE - 8);
    return { controller: 'first PIC', cpu: 0, ...low, ...(low.pending === CASCADE && { pending: behindCascade }) };
  }
  return apics.flatMap(({ cpu, ...apic }) => {
    const inService = Math.max(-1, ...apic.inService);
    const pending = apic.pending.find((vector) => vector >> 4 <= inService >> 4);
    return pending === undefined ? [] : ({ controller: 'local APIC', cpu, inService, pending } as const);
  })[0];
}

/** "IRQ 0 is pending. Only IRQ 0 and 1 are unmasked." A masked line that is pending is of no interest. */
export function controllersText({ pics, apics }: InterruptControllers): string {
  const masked = irqsThatAre('masked', pics);
  const open = range(8 * pics.length).filter((irq) => irq !== CASCADE && !masked.includes(irq));
  const sentence = (noun: string, names: readonly (number | string)[], state: string): string[] =>
    names.length > 0 ? [`${noun} ${listed(names.map(String), 16)} ${names.length > 1 ? 'are' : 'is'} ${state}.`] : [];
  return [
    ...sentence('IRQ', irqsThatAre('inService', pics), 'in service'),
    ...sentence(
      'IRQ',
      irqsThatAre('pending', pics).filter((irq) => open.includes(irq)),
      'pending',
    ),
    ...apics.flatMap(({ cpu, inService, pending }) => [
      ...sentence(
        'Vector',
        inService.map((vector) => hex(vector)),
        `in service on the APIC of CPU ${cpu}`,
      ),
      ...sentence(
        'Vector',
        pending.map((vector) => hex(vector)),
        `pending on the APIC of CPU ${cpu}`,
      ),
    ]),
    ...(pics.length > 0 && open.length === 0
      ? ['Every line of the PICs is masked.']
      : sentence('On the PICs, IRQ', open, 'unmasked')),
  ].join(' ');
}
