// The shape of a table spec, format version 1. table.schema.json is generated from it.

import * as z from 'zod/mini';

export const SPEC_VERSION = 1;

const about = <Schema extends z.ZodMiniType>(schema: Schema, description: string): z.ZodMiniOptional<Schema> => {
  const optional = z.optional(schema);
  z.globalRegistry.add(optional, { description });
  return optional;
};

const number = z.union(
  [z.int().check(z.minimum(0)), z.string().check(z.regex(/^(0[xX][\da-fA-F_]+|0|[1-9][\d_]*)$/))],
  'a number such as 4096 or "0x1000"',
);
const selector = z.union([z.int().check(z.minimum(0)), z.string()], "a selector or an entry's name");
const flag = z.optional(z.boolean());

const placed = {
  name: about(z.string().check(z.minLength(1)), 'Names the selector in roles, gates and generated source.'),
  selector: about(number, 'Where the entry goes. Slots that are passed over stay empty.'),
};
const entry = { ...placed, dpl: about(z.literal([0, 1, 2, 3]), 'By default 0.'), present: flag };
const segment = {
  ...entry,
  base: z.optional(number),
  limit: about(number, 'The last valid offset, in bytes.'),
  granularity: z.optional(z.enum(['byte', 'page'])),
  avl: flag,
};
const bits = z.optional(z.literal([16, 32, 64]));

export const localShapes = {
  null: { ...placed },
  raw: { ...placed, quads: z.array(number).check(z.minLength(1)) },
  code: { ...segment, bits, readable: flag, conforming: flag, accessed: flag },
  data: { ...segment, bits: z.optional(z.literal([16, 32])), writable: flag, expandDown: flag, accessed: flag },
  'call-gate': { ...entry, target: selector, offset: number, bits, parameters: z.optional(z.int()) },
  'task-gate': { ...entry, target: selector },
};

const kind = <Kind extends string, Shape extends z.core.$ZodLooseShape>(name: Kind, shape: Shape) =>
  z.strictObject({ kind: z.literal(name), ...shape });

const localKinds = [
  kind('null', localShapes.null),
  kind('raw', localShapes.raw),
  kind('code', localShapes.code),
  kind('data', localShapes.data),
  kind('call-gate', localShapes['call-gate']),
  kind('task-gate', localShapes['task-gate']),
] as const;

export const entryShapes = {
  ...localShapes,
  tss: {
    ...segment,
    bits,
    busy: flag,
    fields: about(z.record(z.string(), number), 'Such as rsp0, ist1, esp0, ss0 and ioMapBase.'),
    ioPorts: about(z.array(number), 'Ports that any ring may use.'),
  },
  ldt: { ...segment, entries: z.optional(z.array(z.discriminatedUnion('kind', localKinds))) },
};

const role = z.optional(selector);
export const roleShape = { code: role, data: role, tss: role, ldt: role, userCode: role, userData: role };

export const specShape = {
  $schema: z.optional(z.string()),
  version: z.optional(z.literal(SPEC_VERSION)),
  mode: about(z.enum(['protected', 'long']), 'By default long if a code segment has 64 bits.'),
  base: about(number, "The GDTR's base."),
  limit: about(number, "The GDTR's limit. By default the size minus 1."),
  roles: about(z.strictObject(roleShape), 'A selector, a name or "none" for each role that should not be inferred.'),
  entries: z
    .array(z.discriminatedUnion('kind', [...localKinds, kind('tss', entryShapes.tss), kind('ldt', entryShapes.ldt)]))
    .check(z.minLength(1)),
};

export const specSchema = z.strictObject(specShape);
export type Spec = z.infer<typeof specSchema>;

export function specJsonSchema(): object {
  return { ...z.toJSONSchema(specSchema, { target: 'draft-7' }), title: 'gdtlab table spec' };
}
