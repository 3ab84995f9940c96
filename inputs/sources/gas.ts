// GNU assembler source, with the C preprocessor where it has directives.

import { withoutComments } from '../../gdt/formats/literals.ts';
import { withListing } from './listing.ts';
import { cCompiler, forBothWidths, objectOf, preprocessorFlags } from './objects.ts';
import type { Product, Workshop } from './workshop.ts';

/** Any other line that starts with # is a comment. */
const DIRECTIVE =
  /^[ \t]*#(?:[ \t]*(?:include[ \t]*[<"]|define[ \t]+[A-Z_]|ifn?def[ \t]+\w+[ \t]*$)|(?:define|if)[ \t])/m;

export function readGas(shop: Workshop): Promise<Product> {
  const compiler = cCompiler();
  const { text } = shop.source;
  const hasDirectives = DIRECTIVE.test(text);
  // With no directive, the preprocessor is there for -D and //, and would stumble over a comment such as "# if so".
  shop.write('source.S', hasDirectives ? text : text.replace(/^[ \t]*#.*/gm, ''));
  const flags = [...preprocessorFlags(shop), '-D__ASSEMBLY__', '-w'];
  // .ifdef does not see the preprocessor's names.
  const symbols = shop.defines.filter(([name]) => new RegExp(`\\.ifn?def\\s+${name}\\b`).test(text));
  const assemblerFlags = [
    '-Wa,-L',
    ...shop.folders.map((folder) => `-Wa,-I${folder}`),
    ...symbols.flatMap(([name, value = '1']) => [`-U${name}`, `-Wa,--defsym,${name}=${value.replace(/\W/g, '')}`]),
  ];
  return forBothWidths(shop, async (bits) => {
    const args = [...compiler.target(bits), ...flags, ...assemblerFlags, 'source.S'];
    const complaints = await shop.run(compiler, [...args, '-c', '-o', `${bits}.o`]);
    if (complaints.length > 0) throw shop.error({ ...compiler, name: 'The assembler' }, complaints);
    await shop.run(compiler, [...args, '-E', '-P', '-o', `${bits}.s`]);
    const listing = withoutComments(shop.read(`${bits}.s`).toString(), /#/);
    const { binary, constants } = objectOf(shop, `${bits}.o`);
    return { readings: [withListing(binary, listing.split(/[\n;]/), constants, !listing.includes('.intel_syntax'))] };
  });
}
