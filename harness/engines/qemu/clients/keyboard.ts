// Keys for the guest's PS/2 keyboard, by QEMU's names for them, on a US layout.

import { InputError, quoted } from '../../../../errors/errors.ts';
import { type Qmp, QmpRefusal } from './qmp.ts';

/** Keys that are down together. */
export type Chord = readonly string[];

const SIGNS = {
  '`~': 'grave_accent',
  '-_': 'minus',
  '=+': 'equal',
  '[{': 'bracket_left',
  ']}': 'bracket_right',
  '\\|': 'backslash',
  ';:': 'semicolon',
  '\'"': 'apostrophe',
  ',<': 'comma',
  '.>': 'dot',
  '/?': 'slash',
  ' ': 'spc',
  '\n': 'ret',
  '\t': 'tab',
  '\b': 'backspace',
};
const SHIFTED_DIGITS = ')!@#$%^&*(';
const NAMED =
  /^([a-z\d]|f([1-9]|1[0-2])|kp_(\d|add|subtract|multiply|divide|decimal|enter)|(shift|ctrl|alt)(_r)?|meta_[lr]|esc|up|down|left|right|home|end|pgup|pgdn|insert|delete|(caps|num|scroll)_lock|print|pause|sysrq|compose)$/;
const ALIASES = new Map([
  ['enter', 'ret'],
  ['escape', 'esc'],
  ['space', 'spc'],
  ['return', 'ret'],
  ['del', 'delete'],
  ['ins', 'insert'],
  ['control', 'ctrl'],
  ['meta', 'meta_l'],
  ['pageup', 'pgup'],
  ['pagedown', 'pgdn'],
  // QEMU's own "menu" has no PS/2 scan code.
  ['menu', 'compose'],
]);
const [STATUS_PORT, OUTPUT_FULL] = ['0x64', 1];

/** The name of a key or a chord, such as "ret" or "ctrl-c". Anything else is text. */
export function chordsOf(keys: string): Chord[] {
  // A single letter keeps its case, as it is text.
  const names = (keys.length > 1 ? keys.toLowerCase() : keys).split('-').map((name) => ALIASES.get(name) ?? name);
  const isChord = names.slice(0, -1).every((name) => /^(shift|ctrl|alt|meta)/.test(name));
  if (isChord && names.every((name) => NAMED.test(name) || Object.values(SIGNS).includes(name))) return [names];
  return [...keys].map((letter) => {
    if (/^[a-z\d]$/i.test(letter)) return /[A-Z]/.test(letter) ? ['shift', letter.toLowerCase()] : [letter];
    if (SHIFTED_DIGITS.includes(letter)) return ['shift', String(SHIFTED_DIGITS.indexOf(letter))];
    const [signs, name] = Object.entries(SIGNS).find(([each]) => each.includes(letter)) ?? [];
    if (!name) throw new InputError(`a US keyboard has no key for ${quoted(letter)}`);
    return signs?.[0] === letter ? [name] : ['shift', name];
  });
}

/** Gives false unless the guest runs and has read the keys before. QEMU would drop these then. */
export async function tryPress(qmp: Qmp, chord: Chord): Promise<boolean> {
  if (Number((await qmp.human(`i /b ${STATUS_PORT}`)).split('=').at(-1)) & OUTPUT_FULL) return false;
  const eventsFor = (names: Chord, down: boolean): object[] =>
    names.map((data) => ({ type: 'key', data: { down, key: { type: 'qcode', data } } }));
  try {
    await qmp.execute('input-send-event', {
      events: [...eventsFor(chord, true), ...eventsFor(chord.toReversed(), false)],
    });
    return true;
  } catch (error) {
    if (error instanceof QmpRefusal && /not running/i.test(error.message)) return false;
    throw error;
  }
}
