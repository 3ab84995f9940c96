// The syntax of a QEMU command line. `check` and `run` both read it through this file and machine-config.ts.

export interface Argument {
  /** Without its dashes. Empty for a disk that is given with no option. */
  readonly name: string;
  readonly value?: string;
}

export type Keys = Readonly<Record<string, string | undefined>>;

/** QEMU's options that take no value. */
const FLAGS =
  /^(h|help|version|snapshot|nographic|curses|sdl|no-frame|alt-grab|ctrl-grab|no-quit|portrait|full-screen|win2k-hack|no-fd-bootchk|no-acpi|no-hpet|usb|singlestep|one-insn-per-tb|preconfig|S|s|enable-kvm|no-kvm|xen-attach|xen-domid-restrict|no-reboot|no-shutdown|daemonize|nodefaults|no-user-config|nodefconfig|mem-prealloc|only-migratable|enable-fips|enable-sync-profile|old-param|semihosting|async-teardown|perfmap|jitdump|show-cursor|localtime)$/;

export function parseArguments(words: readonly string[]): Argument[] {
  const all: Argument[] = [];
  for (let at = 0; at < words.length; at++) {
    const word = words[at] ?? '';
    const name = word.replace(/^--?/, '');
    if (name === word) all.push({ name: '', value: word });
    else all.push(FLAGS.test(name) ? { name } : { name, value: words[++at] });
  }
  return all;
}

export const wordsOf = (all: readonly Argument[]): string[] =>
  all.flatMap(({ name, value }) => [...(name ? [`-${name}`] : []), ...(value === undefined ? [] : [value])]);

export const valuesOf = (all: readonly Argument[], ...names: string[]): string[] =>
  all.filter(({ name }) => names.includes(name)).map(({ value = '' }) => value);

export const has = (all: readonly Argument[], ...names: string[]): boolean =>
  all.some(({ name }) => names.includes(name));

export const without = (all: readonly Argument[], ...names: string[]): Argument[] =>
  all.filter(({ name }) => !names.includes(name));

/** The parts of a value. Two commas stand for one. */
export const partsOf = (value: string): string[] =>
  (value.match(/(?:[^,]|,,)+/g) ?? []).map((part) => part.replaceAll(',,', ','));

export const escapeCommas = (text: string): string => text.replaceAll(',', ',,');

/** A value's keys, also from JSON, whose nested keys get dots. A first part with no key gets the key `implied`. */
export function keysOf(value: string, implied?: string): Keys {
  if (value.startsWith('{')) return Object.fromEntries(flattened(jsonOf(value), ''));
  return Object.fromEntries(
    partsOf(value).map((part, index) =>
      implied && index === 0 && !part.includes('=') ? [implied, part] : (/^([^=]*)=?(.*)$/s.exec(part)?.slice(1) ?? []),
    ),
  );
}

/** QEMU's JSON may have single quotes. What does not parse is QEMU's to refuse. */
function jsonOf(text: string): unknown {
  try {
    return JSON.parse(text.includes('"') ? text : text.replaceAll("'", '"'));
  } catch {
    return {};
  }
}

function flattened(value: unknown, path: string): [string, string][] {
  if (typeof value !== 'object' || value === null)
    return [[path, value === true ? 'on' : value === false ? 'off' : String(value)]];
  return Object.entries(value).flatMap(([key, each]) => flattened(each, path ? `${path}.${key}` : key));
}

/** Whether it only asks QEMU something, and runs no guest. */
export const isQuestion = (all: readonly Argument[]): boolean =>
  all.some(
    ({ name, value = '' }) =>
      /^(h|help|version)$/.test(name) || (!/^(append|name|)$/.test(name) && /(^|,)(help|\?)$/.test(value)),
  );

const OPTION_OF_GROUP: Keys = { 'smp-opts': 'smp', 'boot-opts': 'boot', memory: 'm' };

/** The options that a file for -readconfig stands for. */
export function parseConfig(text: string): Argument[] {
  return [...text.matchAll(/^\s*\[([\w-]+)(?:\s+"([^"]*)")?\]((?:(?!^\s*\[)[\s\S])*)/gm)].map(
    ([, group = '', id, body = '']) => {
      const pairs = [...body.matchAll(/^\s*([\w.-]+)\s*=\s*"([^"]*)"/gm)].map(
        ([, key, value = '']) => `${key}=${escapeCommas(value)}`,
      );
      return { name: OPTION_OF_GROUP[group] ?? group, value: [...pairs, ...(id ? [`id=${id}`] : [])].join() };
    },
  );
}

/** A key with no value turns its switch on. */
export const isOn = (value?: string): boolean => value !== undefined && /^(on|yes|true|y|)$/.test(value);
