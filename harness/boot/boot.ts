// Boots a table, and compares the live CPU with its bytes.

import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { faultText } from '../../capture/history/event-text.ts';
import { LIMITS } from '../../diagnosis/unchecked.ts';
import { InputError, inFile } from '../../errors/errors.ts';
import { abortable } from '../../host/waiting.ts';
import { DEFAULT_ORIGIN, layOut, obstacle, type StubImage } from '../../images/stub/layout.ts';
import { parts } from '../../images/stub/parts.ts';
import { type ResolvedTable, type ResolveOptions, resolveTable, type TableInput } from '../../inputs/table-input.ts';
import { checkJudgeOptions, type JudgeOptions, type Result, resultOf } from '../../report/result.ts';
import { type Difference, undoCpuWrites } from '../../tables/diff.ts';
import { isForUnrealMode } from '../../tables/roles.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { hex, toQuads } from '../../x86/numbers.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import { checkMachineOptions, engineOf, type Machine, type MachineOptions, type StubVm } from '../engines/machine.ts';
import { newVm, withVm } from '../engines/pool.ts';
import { DEFAULT_SECONDS } from './probes/execute.ts';
import { prepareSuite } from './probes/suite.ts';
import { compareLive } from './read-back.ts';
import { traceSteps } from './steps.ts';

export interface BootOptions extends ResolveOptions, MachineOptions, JudgeOptions {
  /** Whether to exercise the table after it has booted. By default true. */
  readonly probes?: boolean;
  /** Whether to start an emulator for this table alone. */
  readonly cold?: boolean;
}

const UNBOOTED = { what: 'the table on a CPU', why: 'it cannot be booted' };

function uncheckedIn(options: MachineOptions, probed: boolean): Unchecked[] {
  if (!probed) return [{ what: `${LIMITS}, and ring 3`, why: 'the probes did not run' }];
  return engineOf(options) === 'qemu'
    ? [{ what: LIMITS, why: 'QEMU does not enforce them, so only the model answered' }]
    : [];
}

export async function boot(input: TableInput, options: BootOptions = {}): Promise<Result> {
  checkMachineOptions(options);
  checkJudgeOptions(options);
  const subject = await resolveTable(input, options);
  const { name, table, roles, cpu } = subject;
  const generated = { table, roles };
  if (roles.code === undefined && (table.reading?.isPartial || isForUnrealMode(table)))
    throw new InputError(`${name}: it has no ring 0 code segment to boot on. \`gdtlab explain\` judges it`);
  if (obstacle(cpu, roles))
    return { ...resultOf('boot', name, { cpus: [], generated, unchecked: [UNBOOTED] }, options), ok: false, steps: [] };
  // NASM works while the emulator starts. If it fails, the wait for it below says so.
  parts().catch(() => {});
  const { steps, counts, ...seen } = await withVm(options, async (vm, spoil) => {
    const [image, assembled] = await Promise.all([imageOf(subject), parts()]);
    const suite = options.probes === false ? undefined : prepareSuite(assembled, subject, engineOf(options));
    if (image.origin !== DEFAULT_ORIGIN) spoil();
    const seconds = options.timeout ?? DEFAULT_SECONDS;
    // The stub comes last, so that its registers are there to be read.
    const both = suite?.first && vm.runSecond?.(suite.first, image, seconds);
    const crash = await (both ?? vm.run(image, seconds));
    const { steps, fault } = traceSteps(subject, image, crash);
    const live = await observe(vm, subject, image, fault);
    const readBack = fault
      ? []
      : [
          ...compareLive({ ...table, base: image.base }, roles, live),
          ...(await compareRest(vm, subject, image, live.registers)),
        ];
    const probed = fault ? undefined : await suite?.run(vm, options, both !== undefined);
    if (readBack.length > 0 || probed?.surprises.length) spoil();
    return { steps, cpus: [live], fault, readBack, ...probed };
  });
  const changed = table.reading?.changed;
  const failed = steps.find(({ status }) => status === 'failed')?.selector ?? 0;
  if (changed?.selectors.includes(failed & ~7))
    throw new InputError(
      `${name}: ${hex(failed, 2)} is completed at run time, and does not load as the file has it. Use \`gdtlab check KERNEL\``,
    );
  const result = resultOf(
    'boot',
    name,
    { ...seen, generated, unchecked: uncheckedIn(options, counts !== undefined) },
    options,
  );
  const cpuWrites = undoCpuWrites(table.quads, seen.cpus[0]?.table ?? [], table.mode).writes;
  return { ...result, ok: result.ok && !seen.fault, engine: engineOf(options), steps, cpuWrites, probes: counts };
}

/** Boots a table and lends the halted machine, which is closed afterwards. Rejects if the boot faults. */
export async function withMachine<Value>(
  input: TableInput,
  use: (machine: Machine) => Value | Promise<Value>,
  options: ResolveOptions & MachineOptions = {},
): Promise<Value> {
  checkMachineOptions(options);
  const subject = await resolveTable(input, options);
  const image = await imageOf(subject);
  // It takes no turn in the pool, or a boot inside `use` could wait for ever.
  const vm = await newVm(options);
  try {
    return await abortable(
      options.signal,
      () => vm.close(),
      async () => {
        const { fault } = traceSteps(subject, image, await vm.run(image, options.timeout ?? DEFAULT_SECONDS));
        if (fault)
          throw new InputError(
            `${subject.name}: it does not boot: at ${fault.step}, ${faultText(fault)}. \`boot\` gives the cause`,
          );
        return use(vm);
      },
    );
  } finally {
    await vm.close();
  }
}

export async function imageOf({ name, table, cpu, roles }: ResolvedTable): Promise<StubImage> {
  const assembled = await parts();
  try {
    const reason = obstacle(cpu, roles);
    if (reason) throw new InputError(`it cannot be booted: ${reason}`);
    return layOut(assembled, table, cpu, roles);
  } catch (error) {
    throw inFile(name, error);
  }
}

async function observe(
  vm: StubVm,
  { table }: ResolvedTable,
  { base, space }: StubImage,
  fault?: Fault,
): Promise<CpuCapture> {
  if (fault?.end === 'abort') return { index: 0, registers: fault.registers };
  const size = table.quads.length * 8;
  // A fault may come before paging is on, and a base of gdtlab's choice is mapped one to one.
  // A base that is not canonical cannot be read through at all.
  const physical = (): Promise<Uint8Array> => vm.readPhysical(BigInt(space.physical(base) ?? 0), size);
  const linear = (): Promise<Uint8Array> =>
    vm
      .readLinear(base, size)
      .catch((error: unknown) => (error instanceof InputError ? new Uint8Array() : Promise.reject(error)));
  const [[registers], bytes] = await Promise.all([
    vm.registers(),
    fault || table.base === undefined ? physical() : linear(),
  ]);
  return { index: 0, registers: registers as Registers, table: toQuads(bytes) };
}

/** That the stub stands at its halt, and that the TSS and the LDT hold what was generated. */
async function compareRest(
  vm: StubVm,
  { table, roles }: ResolvedTable,
  { haltAt }: StubImage,
  registers: Registers,
): Promise<Difference[]> {
  const differences: Difference[] = [];
  // QEMU has run the HLT, and Bochs stops before it. A 16-bit IP may have wrapped meanwhile.
  if (((linearIp(registers) - haltAt) & 0xffffn) > 1n)
    differences.push({
      where: 'CPU',
      selector: null,
      field: 'address',
      expected: hex(haltAt),
      actual: hex(linearIp(registers)),
    });
  for (const [register, selector] of [
    ['tr', roles.tss],
    ['ldtr', roles.ldt],
  ] as const) {
    const expected = selector === undefined ? undefined : table.contents[selector & ~7];
    if (!expected?.length || registers.mode === 'compatibility') continue;
    const actual = await vm
      .readLinear(registers.segments[register].base, expected.length)
      .catch((error: unknown) => (error instanceof InputError ? undefined : Promise.reject(error)));
    const at = actual ? expected.findIndex((byte, index) => byte !== actual[index]) : -1;
    if (at >= 0)
      differences.push({
        where: register === 'tr' ? 'TSS' : 'LDT',
        selector: selector ?? null,
        field: `byte ${hex(at)}`,
        expected: hex(expected[at] ?? 0),
        actual: hex(actual?.[at] ?? 0),
      });
  }
  return differences;
}
