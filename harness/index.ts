// The package's entry point. Whatever is exported here has to keep working for good.

export { callGate, code, data, ldt, raw, table, taskGate, tss } from '../gdt/builder.ts';
export { type Descriptor, decode, encode, type Mode } from '../gdt/descriptor.ts';
export type { Difference } from '../gdt/diff.ts';
export { EnvironmentError, InputError } from '../gdt/errors.ts';
export { decodeGdtr, encodeGdtr } from '../gdt/gdtr.ts';
export type { Registers } from '../gdt/moment.ts';
export { presets } from '../gdt/presets.ts';
export type { Finding } from '../gdt/rules/rule.ts';
export { fromQuads, type Table } from '../gdt/table.ts';
export { decodeTss, encodeTss } from '../gdt/tss.ts';
export type { TableInput } from '../inputs/subject.ts';
export { readTable } from '../inputs/table-file.ts';
export { type BootOptions, boot, withMachine } from './boot/boot.ts';
export { type Answer, probe, type Question } from './boot/probes/ask.ts';
export { type AttachOptions, attach } from './check/attach.ts';
export { type CheckOptions, check } from './check/check.ts';
export type { Machine } from './engines/machine.ts';
export type { Result } from './report/result.ts';
export { resultText as report } from './report/terminal.ts';
export { type RunOptions, type RunResult, run } from './run/run.ts';
export { type BuildOptions, build } from './tables/build.ts';
export { diff } from './tables/diff.ts';
export { type ExplainOptions, explain } from './tables/explain.ts';
