// The set-up for NASM and for the GNU assembler, as ELF objects.

import { hex, range } from '../../x86/numbers.ts';
import type { Listing } from '../formats/source-languages.ts';
import { inAttSyntax } from './att-syntax.ts';
import { instructionsOf } from './instructions.ts';
import { descriptionOf, type Setup, type SetupTss, TSS_ALIGNMENT } from './setup.ts';
import {
  blockComment,
  comment,
  heading,
  joined,
  numberText,
  paragraphs,
  portsText,
  TABLES,
  TSS_FIELDS_SIZE,
  tssMembers,
} from './text.ts';

interface Dialect {
  readonly remark: (text: string) => string;
  readonly paragraph: (text: string) => string;
  readonly constant: (name: string, value: string) => string;
  /** By the size in bytes. */
  readonly data: Readonly<Record<number, string>>;
  readonly fill: (count: number, byte: number) => string;
  readonly section: (name: string) => string;
  readonly align: (bytes: number) => string;
  /** Defines a macro that checks its own size, and uses it once for each CPU. */
  readonly perCpu: (label: string, checked: string, size: string, rest?: string) => string;
  readonly instruction: (text: string) => string;
  readonly exported: (name: string, body: string) => string;
  readonly ending: string;
}

const NASM: Dialect = {
  remark: (text) => `; ${text}`,
  paragraph: (text) => comment(';', text),
  constant: (name, value) => `${name} equ ${value}`,
  data: { 1: 'db', 2: 'dw', 4: 'dd', 8: 'dq' },
  fill: (count, byte) => `times ${count} db ${numberText(BigInt(byte))}`,
  section: (name) => `section ${name}`,
  align: (bytes) => `align ${bytes}, db 0`,
  perCpu: (label, checked, size, rest) =>
    joined(
      `${label}:`,
      '%rep GDT_CPUS',
      '%assign start $ - $$',
      checked,
      `%if $ - $$ - start != ${size}`,
      `%error "${label} has the wrong size"`,
      '%endif',
      rest,
      '%endrep',
    ),
  instruction: (text) => text,
  exported: (name, body) => `global ${name}:function (${name}.end - ${name})\n${name}:\n${body}\n.end:`,
  ending: 'section .note.GNU-stack noalloc noexec nowrite progbits',
};

const GAS: Dialect = {
  remark: (text) => `/* ${text} */`,
  paragraph: blockComment,
  constant: (name, value) => `.set ${name}, ${value}`,
  data: { 1: '.byte', 2: '.word', 4: '.long', 8: '.quad' },
  fill: (count, byte) => `.rept ${count}; .byte ${numberText(BigInt(byte))}; .endr`,
  section: (name) => name,
  align: (bytes) => `.balign ${bytes}`,
  perCpu: (label, checked, size, rest) =>
    joined(
      `${label}:`,
      '.rept GDT_CPUS',
      '0:',
      checked,
      `.if . - 0b != ${size}`,
      `.error "${label} has the wrong size"`,
      '.endif',
      rest,
      '.endr',
    ),
  instruction: inAttSyntax,
  exported: (name, body) => `.globl ${name}\n.type ${name}, @function\n${name}:\n${body}\n.size ${name}, . - ${name}`,
  ending: '.section .note.GNU-stack, "", @progbits',
};

export const nasm = (setup: Setup): string => source(setup, NASM, `bits ${setup.isLong ? 64 : 32}`);
export const gas = (setup: Setup): string => source(setup, GAS, setup.isLong ? '.code64' : '.code32');

function source(setup: Setup, dialect: Dialect, width: string): string {
  const { paragraph, remark, constant, data, align, section, perCpu } = dialect;
  const { rows, tss, ldt } = setup;
  const quads = (all: Listing['rows']): string =>
    joined(...all.map((row) => `    ${data[8]} ${row.quad} ${remark(row.comment)}`));
  const stride = Math.ceil((tss?.bytes.length ?? 0) / TSS_ALIGNMENT) * TSS_ALIGNMENT;
  return paragraphs(
    paragraph(
      `${heading(setup)} The functions have the C calling convention${setup.isLong ? ' of System V' : ''}, and --format h declares them.`,
    ),
    joined(
      constant('GDT_CPUS', String(setup.cpus)),
      ...setup.constants.map(({ name, value }) => constant(`GDT_${name}`, value)),
    ),
    joined(constant('TABLE_SIZE', hex(8 * rows.length)), tss && constant('TSS_STRIDE', hex(stride))),
    section('.data'),
    joined(paragraph(TABLES), align(8), perCpu('gdt', quads(rows), 'TABLE_SIZE')),
    ldt && `ldt:\n${quads(ldt)}`,
    tss &&
      joined(
        remark('The alignment keeps the fields of each TSS within one page.'),
        align(TSS_ALIGNMENT),
        perCpu('tasks', tssFields(setup, tss, dialect), hex(TSS_FIELDS_SIZE), tssRest(tss, stride, dialect)),
      ),
    joined(section('.text'), width),
    ...setup.functions.map((name) =>
      joined(
        paragraph(descriptionOf(name, setup)),
        dialect.exported(`gdt_${name}`, joined(...instructionsOf(name, setup).map((line) => codeLine(line, dialect)))),
      ),
    ),
    'out_of_range:\n    ud2',
    ...setup.omissions.map((text) => paragraph(`gdt_${text}`)),
    dialect.ending,
  );
}

function codeLine(line: string, { instruction, remark }: Dialect): string {
  const [code = '', note] = line.split(/ ?; /);
  return `${code.endsWith(':') ? '' : '    '}${[code && instruction(code), note && remark(note)].filter(Boolean).join(' ')}`;
}

const tssFields = (setup: Setup, tss: SetupTss, { data, remark }: Dialect): string =>
  joined(
    ...tssMembers(setup, tss).map(
      ({ name, size, values }) => `    ${data[size]} ${values.map(numberText).join(', ')} ${remark(name)}`,
    ),
  );

/** What follows the fields, up to the next CPU's TSS, as runs of equal bytes. */
function tssRest(tss: SetupTss, stride: number, { data, fill, paragraph }: Dialect): string {
  const bytes = range(stride)
    .map((at) => tss.bytes[at] ?? 0)
    .slice(TSS_FIELDS_SIZE);
  const starts = bytes.flatMap((byte, at) => (byte === bytes[at - 1] ? [] : at));
  return joined(
    tss.bitmapAt !== undefined &&
      paragraph(`The I/O bitmap, in which a bit of 1 closes its port to ring 3. Open ports: ${portsText(tss)}.`),
    ...starts.map((start, index) => {
      const [count, byte = 0] = [(starts[index + 1] ?? bytes.length) - start, bytes[start]];
      return `    ${count === 1 ? `${data[1]} ${hex(byte, 2)}` : fill(count, byte)}`;
    }),
  );
}
