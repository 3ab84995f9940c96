// One error, with what its traces show: its cause, its lines, and the arrow if a line has earned it.

import type { Capture } from '../../../capture/capture.ts';
import type { OriginLine, Place } from '../../../capture/clues.ts';
import { placeText } from '../../../capture/history/event-text.ts';
import { eventsOf } from '../../../capture/history/events.ts';
import { noCodeRule } from '../../../diagnosis/causes/no-code.ts';
import { judge } from '../../../diagnosis/judge.ts';
import { copiedCode, isHelper, verdictOf } from '../../../diagnosis/origin/arrow.ts';
import type { BackwardTrace } from '../../../diagnosis/origin/backward-trace.ts';
import type { CheckInputs } from '../../../diagnosis/origin/check-inputs.ts';
import { type Candidate, chooseLines, lineKey, originLinesOf } from '../../../diagnosis/origin/choose-lines.ts';
import {
  withInterruptDamage,
  withLoadedStack,
  withOverrunFrame,
  withStrayJump,
  withUnwritten,
  withWrongPointer,
} from '../../../diagnosis/origin/traced-causes.ts';
import type { Finding } from '../../../diagnosis/rule.ts';
import { crashRules } from '../../../diagnosis/rules/crash-rules.ts';
import type { DwarfTypes } from '../../../inputs/symbols/dwarf-types.ts';
import { looksMeant } from '../../../tables/descriptor-heuristics.ts';
import { hex } from '../../../x86/numbers.ts';
import { linearIp } from '../../../x86/registers.ts';
import { type DeclaredTable, declaredTable, definitionFinder } from './declared-lines.ts';
import type { OriginLines } from './origin-lines.ts';
import type { TracedRun } from './trace-record.ts';

interface Evidence {
  readonly run: TracedRun;
  readonly lines: OriginLines;
  readonly types: DwarfTypes;
  readonly capture: Capture;
  readonly ignore: readonly string[];
}

/** What a trace has settled. */
interface Reading {
  readonly finding: Finding;
  readonly blamed?: OriginLine;
  /** Other lines that its words speak of. */
  readonly named?: readonly OriginLine[];
  /** In the place of the finding's own traces. */
  readonly traces?: readonly (readonly Candidate[])[];
}

export class TracedFinding {
  private readonly traces: readonly BackwardTrace[];
  private readonly checks: readonly CheckInputs[];
  private readonly candidates: readonly (readonly Candidate[])[];
  private readonly declared?: DeclaredTable;
  private readonly used?: Place;
  private readonly definitionsOf: (line: Place) => Place[];

  /** `index` is its place among the traced errors. */
  constructor(
    private readonly finding: Finding,
    private readonly index: number,
    private readonly evidence: Evidence,
  ) {
    const { run, lines, types, capture } = evidence;
    this.traces = run.traces[index] ?? [];
    this.checks = run.subjects[index]?.checks.map(({ check }) => check) ?? [];
    this.candidates = this.traces.map((trace) => lines.candidatesOf(trace)).filter(({ length }) => length > 0);
    const stored = this.candidates
      .flat()
      .flatMap(({ isFinalStore, places }) => (isFinalStore && places[0]?.source) || []);
    this.declared = declaredTable(types, this.checks, capture, run.live, stored);
    const address = finding.event && run.fault ? linearIp(run.fault.registers) : finding.at?.address;
    this.used = address === undefined ? undefined : lines.placesOf(address)[0];
    const constantsOf = (line: Place): bigint[] =>
      this.candidates
        .flat()
        .flatMap(({ places, constant }) =>
          places.some((each) => lineKey(each) === lineKey(line)) ? (constant ?? []) : [],
        );
    this.definitionsOf = definitionFinder(this.declared?.members ?? [], constantsOf);
  }

  get result(): Finding {
    const {
      finding,
      blamed,
      named = [],
      traces = this.candidates,
    } = this.ofCrash() ?? this.ofLayout() ?? this.ofHistory() ?? this.ofRefusedBits() ?? this.unsettled();
    const all = [...(blamed ? [{ ...blamed, blamed: true } as const] : []), ...named];
    if (all.length + traces.length === 0) return finding;
    const origin = chooseLines({ traces, named: all, used: this.used, definitionsOf: this.definitionsOf });
    const { role: _, ...at } = blamed ?? { ...this.used, role: 'used' };
    // A pattern stays a guess, unless the trace has found the very line.
    const isConfirmed = finding.basis === 'model' || (finding.basis === 'pattern' && blamed !== undefined);
    const basis = this.finding.basis === 'proved' ? 'proved' : isConfirmed ? 'traced' : finding.basis;
    return { ...finding, basis, origin, at: at.address === undefined ? finding.at : (at as Place) };
  }

  /** What went wrong on the way to the crash, whatever the last instruction then met. */
  private ofCrash(): Reading | undefined {
    const {
      finding,
      index,
      traces: [trace],
    } = this;
    const {
      run: { fault, damage, strayJump, isOverrun, push },
      lines,
    } = this.evidence;
    if (!fault || finding.event === undefined || index > 0) return undefined;
    const nameAt = (address: bigint): string => placeText(lines.placesOf(address)[0] ?? { address });
    if (isOverrun) return { finding: withOverrunFrame(finding) };
    if (damage)
      return {
        finding: withInterruptDamage(finding, damage, nameAt(damage.handler), fault.registers.mode === 'long'),
        named: damage.lines.flatMap((address) => this.lineAt(address, 'computed') ?? []),
        traces: [],
      };
    if (push !== undefined) return { finding, blamed: this.lineAt(push, 'stored'), traces: [] };
    if (strayJump && mayBeJunk(finding))
      return {
        finding: withStrayJump(finding, strayJump, nameAt(strayJump.branch), linearIp(fault.registers)),
        traces: [lines.candidatesOf(strayJump.trace)],
      };
    const [loader] = trace?.steps ?? [];
    const isUnwrittenSlot =
      loader?.mnemonic === 'iretq' &&
      trace?.steps.length === 1 &&
      trace.exact?.isFromFrame === false &&
      !trace.followed.isEmpty;
    if (isUnwrittenSlot && mayBeJunk(finding))
      return {
        finding: withLoadedStack(finding, nameAt(loader.address), fault.registers.general.rsp ?? 0n),
        named: [this.lineAt(loader.address, 'computed') ?? []].flat(),
        traces: [],
      };
    return (
      trace?.wrongPointer && { finding: withWrongPointer(finding, trace, fault), blamed: this.spoiltRegister(trace) }
    );
  }

  /** A pointer that never left the registers: an instruction such as CPUID overwrote it, or it went into the stack pointer as a leftover. */
  private spoiltRegister({ exact, steps, wrongPointer }: BackwardTrace): OriginLine | undefined {
    const [first] = steps;
    if (!first || !exact) return undefined;
    const isOverwritten = exact.steps[0]?.birth?.by === 'source';
    const isLeftover =
      wrongPointer === 'stack' &&
      first.loadsStackPointer &&
      first.isFromRegister &&
      exact.steps[1]?.birth !== undefined;
    return isOverwritten || isLeftover ? this.lineAt(first.address, 'passed') : undefined;
  }

  /** A structure that the kernel declares is not the one that the CPU reads. */
  private ofLayout(): Reading | undefined {
    const { finding, used } = this;
    const { misfit, structure } = this.declared ?? {};
    if (!misfit) return undefined;
    return {
      finding: { ...finding, basis: 'traced', message: `${misfit.message} ${finding.message}`, fix: misfit.fix },
      blamed: misfit.place && {
        ...misfit.place,
        address: used?.address ?? 0n,
        symbol: structure?.name,
        role: 'declared',
      },
    };
  }

  /** A store has made junk of an entry in use, or LGDT was given a pointer for the thing itself. */
  private ofHistory(): Reading | undefined {
    const { finding } = this;
    const { capture, run } = this.evidence;
    const address = finding.at?.address;
    if (address === undefined) return undefined;
    const isStray = eventsOf(capture.history, 'table-write').some(
      (write) => write.address === address && looksMeant(write.before) && !looksMeant(write.after),
    );
    const line = this.lineAt(address, isStray ? 'stored' : 'used');
    if (isStray && line) return isHelper(line) ? { finding, named: [line] } : { finding, blamed: line };
    const isOfPointer = [run.live.misdirection, run.live.misplacedIdt].some((found) => found?.cause === 'pointer');
    return isOfPointer && finding.patch?.at === address ? { finding, blamed: line } : undefined;
  }

  private ofRefusedBits(): Reading | undefined {
    const {
      finding,
      traces: [trace],
      checks: [check],
    } = this;
    const { run, lines } = this.evidence;
    // The PIC's base is what is wrong, so whatever made the gate is innocent.
    if (finding.rule === 'irq-on-exception-vector') return { finding, traces: [] };
    if (trace?.emptyEntry?.isSure && !mayBeJunk(finding))
      return this.unwritten(trace.emptyEntry.byte, trace.emptyEntry.wasCleared);

    const { placesOf, isAddress, dataAt } = lines;
    // A line that is nothing but the use of a NASM macro has the number among its arguments.
    const isInvoked = ({ symbol }: Place, { source = '' }: Place): boolean =>
      new RegExp(`^(\\w+: *)?${symbol} +[^=(]*$`).test(source);
    const hasSuspectMacro = (line: Place): boolean => this.definitionsOf(line).some((macro) => !isInvoked(macro, line));
    const sources = { placesOf, isAddress, dataAt, hasSuspectMacro };
    const [copied] = this.traces.flatMap(({ exact }) => (exact && copiedCode(exact, sources)) ?? []);
    const verdict =
      copied ??
      (trace?.exact &&
        check?.refused &&
        verdictOf(trace.exact, check.refused, (byte) => run.isStatic(byte, trace), sources));
    if (verdict?.kind === 'unwritten') return this.unwritten(verdict.byte, verdict.wasCleared);
    if (!verdict) return undefined;
    const isLine = (place: Place): boolean => lineKey(place) === lineKey(verdict.line);
    const own = this.candidates.flat().flatMap(originLinesOf).findLast(isLine);
    return {
      finding,
      blamed: own ?? { ...verdict.line, role: 'declared' },
      traces: copied ? this.candidates : this.candidates.slice(0, 1),
    };
  }

  private unwritten(byte: number, wasCleared: boolean): Reading {
    const { run, lines, types, capture, ignore } = this.evidence;
    const variable = lines.variableAt(byte);
    const store = run.neighbours[this.index]?.find(
      ({ physical }) => lines.variableAt(physical)?.name === variable?.name,
    );
    const isOfEntry = this.traces[0]?.emptyEntry !== undefined;
    const writer = store && this.lineAt(store.address, 'stored');
    const name = variable && memberName(types, variable, store !== undefined || wasCleared || isOfEntry);
    // A pattern says that something wrong was put there. If nothing was, the finding that it had displaced stands.
    const displaced =
      this.finding.basis === 'pattern'
        ? judge(capture, [...ignore, this.finding.rule]).find(({ event }) => event === this.finding.event)
        : undefined;
    return {
      finding: withUnwritten(displaced ?? this.finding, name, wasCleared, writer?.symbol?.replace(/\+0x\w+$/, '')),
      named: [
        ...(variable ? [{ ...variable.declaration, role: 'declared' } as const] : []),
        ...(writer ? [writer] : []),
      ],
      traces: isOfEntry ? this.candidates : [],
    };
  }

  /** The lines, with no arrow. */
  private unsettled(): Reading {
    const { finding, used } = this;
    const { structure } = this.declared ?? {};
    const mayBeOfLayout = (finding.basis === 'pattern' || finding.selector === null) && !finding.patch;
    const layout =
      mayBeOfLayout && structure?.place
        ? [
            {
              places: [{ ...structure.place, address: used?.address ?? 0n, symbol: structure.name }],
              isDeclaration: true,
            },
          ]
        : [];
    const own = finding.at && this.candidates.length > 0 ? this.lineAt(finding.at.address, 'used') : undefined;
    return {
      finding,
      named: own ? [own] : [],
      traces: [...this.candidates, layout].filter(({ length }) => length > 0),
    };
  }

  private lineAt(address: bigint, role: OriginLine['role']): OriginLine | undefined {
    const [place] = this.evidence.lines.placesOf(address);
    const earlierRuns = this.traces.flatMap(({ steps }) => steps).find((step) => step.address === address)?.earlierRuns;
    return place && { ...place, ...(earlierRuns !== undefined && { earlierRuns }), role };
  }
}

/** Whether the finding only tells what the last instruction met, and names no table. */
const mayBeJunk = ({ rule }: Finding): boolean => rule === noCodeRule.id || crashRules.some(({ id }) => id === rule);

/** "tss.esp0", "gdt[2]". A variable of which no part was written is named whole. */
function memberName(
  types: DwarfTypes,
  { name, address, offset, size }: { name: string; address: bigint; offset: number; size: number },
  isPartlyWritten: boolean,
): string {
  const structure = types.structureAt(address);
  if (!isPartlyWritten) return name;
  if (!structure) return offset > 0 ? `${name} + ${hex(offset)}` : name;
  const bit = 8 * (offset % structure.size);
  const member = structure.members.find(({ start, bits }) => bit >= start && bit < start + bits);
  const element = size > structure.size ? `[${Math.floor(offset / structure.size)}]` : '';
  return `${name}${element}${member && !(element && bit === 0) ? `.${member.name}` : ''}`;
}
