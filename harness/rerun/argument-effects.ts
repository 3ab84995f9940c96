// What each argument of QEMU does outside the machine, and the arguments for a second run that does none of it.
// The lists name what is known to be safe, so that an option which is new, or forgotten here, means no second run.

import { quoted } from '../../errors/errors.ts';
import { drivesOf, hasNetwork } from '../engines/qemu/command-line/machine-config.ts';
import {
  type Argument,
  escapeCommas,
  has,
  isOn,
  type Keys,
  keysOf,
  partsOf,
  valuesOf,
  without,
  wordsOf,
} from '../engines/qemu/command-line/syntax.ts';

/** They describe the machine, or name files that QEMU only reads. */
const INERT =
  /^(machine|M|cpu|accel|enable-kvm|no-kvm|smp|m|numa|boot|name|uuid|k|L|bios|kernel|append|initrd|option-rom|fw_cfg|smbios|acpitable|global|rtc|icount|vga|g|usb|no-(acpi|hpet|fd-bootchk|reboot|shutdown|user-config)|nodefaults|nodefconfig|action|watchdog-action|win2k-hack|singlestep|one-insn-per-tb|seed|msg|sandbox|overcommit|mem-path|mem-prealloc|echr|localtime|mon|soundhw)$/;
/** Keys by which one of those writes to a file after all. */
const WRITING_KEY = /(^|[,.=])(dumpdtb|rr|rrfile|jsonfile|filename|path|rootdir)([,=]|$)/;
/** They serve the user: windows, monitors, debuggers and logs. A second run does without them. */
const DROPPED =
  /^(s|S|gdb|vnc|spice|display|nographic|curses|sdl|full-screen|no-frame|no-quit|alt-grab|ctrl-grab|show-cursor|monitor|qmp|qmp-pretty|pidfile|snapshot|d|D|dfilter|trace|plugin|perfmap|jitdump)$/;
/** Devices that are wholly emulated. What they reach of the host is a backend, which has an argument of its own. */
const EMULATED_DEVICE =
  /^(isa-(debug-exit|debugcon|serial|parallel|fdc|ide|vga)|pc-testdev|pci-(testdev|serial.*|bridge|ohci)|pcie-.*|pxb.*|ioh3420|edu|pvpanic.*|loader|floppy|ide-(hd|cd)|ahci|ich9-.*|piix\d-.*|nvme(-ns|-subsys)?|scsi-(hd|cd)|lsi.*|megasas.*|am53c974|sdhci-pci|sd-card|virtio-(blk|scsi|rng|serial|balloon|gpu|vga|keyboard|mouse|tablet|iommu|net)(-pci.*|-device)?|virtconsole|virtserialport|(qemu|nec-usb)-xhci|usb-(ehci|kbd|mouse|tablet|hub|storage|bot|uas|serial)|VGA|(cirrus|secondary|qxl|ati)-vga|vmware-svga|bochs-display|ramfb|AC97|ES1370|sb16|adlib|intel-hda|hda-\w+|(intel|amd)-iommu|i6300esb|ib700|pc-dimm|nvdimm|e1000.*|rtl8139|ne2k_\w+|pcnet|i8255\w+)$/;
const INERT_OBJECT = /^(memory-backend-(ram|memfd)|iothread|rng-builtin)$/;
const DRIVE_KEY =
  /^(file(\.(filename|locking|driver|aio))?|filename|locking|format|driver|if|index|bus|unit|media|id|node-name|cache(\.[\w-]+)?|aio|snapshot|readonly|(auto-)?read-only|discard|detect-zeroes|[rw]error|serial|throttling\..*)$/;
/** The short forms of -drive, as QEMU's manual spells them out. */
const SHORT_DRIVES: Keys = {
  '': 'index=0,media=disk',
  hda: 'index=0,media=disk',
  hdb: 'index=1,media=disk',
  hdc: 'index=2,media=disk',
  hdd: 'index=3,media=disk',
  cdrom: 'index=2,media=cdrom',
  fda: 'index=0,if=floppy',
  fdb: 'index=1,if=floppy',
  pflash: 'if=pflash',
};

/** Why a second run of this command line could reach beyond itself, if it could. */
export function sideEffectOf(all: readonly Argument[]): string | undefined {
  if (hasNetwork(all)) return 'the guest has a network, which a second run must not use';
  if (has(all, 'fsdev', 'virtfs')) return 'the guest shares a folder, which a second run must not touch';
  // QEMU has a temporary overlay only for the drives of -drive.
  const hasWritableNode = drivesOf(without(all, 'drive', ...Object.keys(SHORT_DRIVES))).some(
    ({ isWritable }) => isWritable,
  );
  if (hasWritableNode || has(all, 'readconfig'))
    return 'a second run could write to the files of -blockdev or -readconfig';
  const unknown = all.find((each) => !harmless(each, (file) => file));
  return (
    unknown &&
    `gdtlab does not know what ${quoted(wordsOf([unknown]).join(' '))} does outside the machine, so it made no second run`
  );
}

/** For a command line with no side effect. `asBefore` gives the path of a file as it was before the first run. */
export function harmlessArguments(all: readonly Argument[], asBefore: (file: string) => string): Argument[] {
  return all.flatMap((each) => harmless(each, asBefore) ?? []);
}

/** The files that the guest's writes to its memory go to. */
export const sharedMemoryFiles = (all: readonly Argument[]): string[] =>
  valuesOf(all, 'object').flatMap((value) => sharedFileOf(keysOf(value, 'qom-type')) ?? []);

const sharedFileOf = (keys: Keys): string | undefined =>
  keys['qom-type'] === 'memory-backend-file' && isOn(keys.share) ? keys['mem-path'] : undefined;

/** Nothing if its effects are not known. */
function harmless(argument: Argument, asBefore: (file: string) => string): Argument[] | undefined {
  const { name, value = '' } = argument;
  const keptIf = (isSafe: boolean): Argument[] | undefined => (isSafe ? [argument] : undefined);
  if (DROPPED.test(name)) return [];
  if (INERT.test(name)) return keptIf(name === 'append' || !WRITING_KEY.test(value));
  if (Object.hasOwn(SHORT_DRIVES, name))
    return harmlessDrive({ ...keysOf(SHORT_DRIVES[name] ?? ''), file: value }, asBefore);
  switch (name) {
    case 'drive':
      return harmlessDrive(keysOf(value), asBefore);
    case 'blockdev':
      return keptIf(isPlainDrive(keysOf(value)));
    case 'object':
      return harmlessObject(keysOf(value, 'qom-type'), asBefore);
    case 'device':
      return keptIf(EMULATED_DEVICE.test(keysOf(value, 'driver').driver ?? ''));
    case 'usbdevice':
      return keptIf(/^(mouse|tablet|keyboard)$/.test(value));
    case 'net':
    case 'nic':
      return keptIf(value === 'none');
    case 'chardev':
      return [{ name, value: ['null', ...partsOf(value).filter((part) => /^(id|mux)=/.test(part))].join() }];
    case 'serial':
    case 'parallel':
    case 'debugcon':
      return keptIf(/^(chardev:|none$)/.test(value)) ?? [{ name, value: 'null' }];
    case 'audiodev':
      return [{ name, value: `none,id=${keysOf(value).id}` }];
    default:
      return undefined;
  }
}

function isPlainDrive(keys: Keys): boolean {
  const drivers = [keys.driver, keys['file.driver']].filter((driver) => driver !== undefined);
  return (
    Object.keys(keys).every((key) => DRIVE_KEY.test(key)) &&
    drivers.every((driver) => /^(file|raw|qcow2?|vdi|vmdk|vpc)$/.test(driver)) &&
    // A protocol may lead anywhere.
    !/^[\w+-]+:/.test(keys.file ?? '')
  );
}

/** The guest's writes go to an overlay that is thrown away. The first QEMU may still hold its lock on the file. */
function harmlessDrive(keys: Keys, asBefore: (file: string) => string): Argument[] | undefined {
  const fileKey = keys.file === undefined ? 'file.filename' : 'file';
  const file = keys[fileKey];
  const isReadOnlyFolder = /^fat:(?!(.*:)?rw:)/.test(file ?? '');
  if (!isReadOnlyFolder && !isPlainDrive(keys)) return undefined;
  const own = file && !isReadOnlyFolder ? { [fileKey]: asBefore(file), 'file.locking': 'off' } : {};
  return [{ name: 'drive', value: textOf({ ...keys, ...own, snapshot: 'on' }) }];
}

function harmlessObject(keys: Keys, asBefore: (file: string) => string): Argument[] | undefined {
  const type = keys['qom-type'] ?? '';
  const file = sharedFileOf(keys);
  // A private mapping shows the file, and never writes to it.
  const own = file === undefined ? {} : { 'mem-path': asBefore(file), share: 'off' };
  const isRandom = type === 'rng-random' && /^\/dev\/u?random$/.test(keys.filename ?? '/dev/urandom');
  const isFile = type === 'memory-backend-file' && !isOn(keys['discard-data']);
  return INERT_OBJECT.test(type) || isRandom || isFile
    ? [{ name: 'object', value: textOf({ ...keys, ...own }) }]
    : undefined;
}

const textOf = (keys: Keys): string =>
  Object.entries(keys)
    .map(([key, value]) => (value ? `${key}=${escapeCommas(value)}` : key))
    .join();
