import { cached, crash, DATA, fires, IP, k32, k64, PF, place, quiet, raised, touch } from '../captures.ts';

const entry = (level, value, more) => ({
  level,
  index: 1,
  address: 0x5008n,
  size: 8,
  value,
  reserved: 0n,
  hasRights: true,
  ...more,
});
const directory = (value, more) => entry('page directory', value, more);
const page = (value, more) => entry('page table', value, { address: 0x6008n, ...more });
const NX = 1n << 63n;
const ON = { kind: 'paging', on: true, ...place('enable', IP - 3n) };
const unmapped = (clues, { errorCode = 0, fault, ...more } = {}) =>
  k32({
    history: [ON],
    fault: {
      chain: [raised(PF, errorCode, IP)],
      clues: { walk: { linear: IP, entries: [directory(0n)] }, ...clues },
      ...fault,
    },
    ...more,
  });
const mistaken = (pagingMistake, more) => unmapped({ pagingMistake }, more);
const missing = (...names) => ({ kind: 'control', missing: names });
const TABLE = place('table', 0x6000n);
const inEntry = (kind, value) => mistaken({ kind, entry: directory(value), meant: TABLE });
const becomes = (after, address = 0x5008n) => ({ patch: { kind: 'physical', address, size: 8, after, loose: 0x60n } });
const cr4 = (after) => ({ patch: { kind: 'cr4', after, at: IP - 3n } });
const LATER = { history: [{ ...ON, address: IP - 32n }] };
/** An access to 0x7000, or with no `kind` a fetch. */
const denied = (kind, errorCode, entries, { walk, clues, fault, ...more } = {}) =>
  k64({
    fault: crash(kind && touch(kind, 'ds', 0x7000n), PF, errorCode, {
      clues: { walk: { linear: kind ? 0x7000n : IP, physical: 0x7000n, entries, ...walk }, ...clues },
      ...fault,
    }),
    ...more,
  });
const OPEN = [directory(0x6007n), page(0x7007n)];
const CLOSED = [directory(0x6007n), page(0x7005n)];
const OTHER = 'error other-crash';
const STORE = {
  kind: 'stray-store',
  ...place('fill'),
  fault: {},
  target: { how: 'virtual', used: 0xc0105000n, meant: place('directory', 0x105000n) },
};

export const pagingCases = {
  'address-before-paging': [
    fires(
      'a store',
      k32({ history: [STORE] }),
      'warning',
      /at fill wrote to the higher-half address 0xc0105000 \(directory\).*at 0x105000/,
      { at: place('fill') },
    ),
    fires(
      'a store, and then a crash',
      k32({ history: [STORE], fault: { end: 'no-code' } }),
      'error',
      /write was lost/,
      { at: place('fill') },
    ),
    fires(
      'a jump',
      k32({ ip: 0xc0100100n, history: [STORE], fault: { end: 'no-code', clues: { unpaged: IP } } }),
      'error',
      /went to the higher-half address 0xc0100100.*at 0x100100/,
    ),
    quiet('another CPU stored', k32({ history: [{ ...STORE, cpu: 1 }] })),
  ],
  'code-unmapped': [
    fires(
      'no identity mapping',
      unmapped(),
      'error',
      /Paging was turned on at enable, and the running code at 0x100100 is not mapped\. Page directory entry 1 \(at 0x5008\) is empty.*one to one/,
      { at: { symbol: 'enable' } },
    ),
    fires(
      'only the plugin saw the instruction',
      unmapped({ lastRuns: { cr0: place('set_pg', IP - 31n) } }, { history: [{ kind: 'paging', on: true }] }),
      'error',
      /turned on at set_pg/,
    ),
    fires(
      'a new CR3',
      unmapped({ lastRuns: { cr3: place('switch', IP - 3n) } }, LATER),
      'error',
      /CR3 was loaded at switch.*this address space/,
      { at: { symbol: 'switch' } },
    ),
    fires(
      'part of the image',
      unmapped(
        {
          isInImage: true,
          walk: { linear: IP + 14n, entries: [directory(0x6007n), directory(0x6007n), page(0x7002n)] },
        },
        LATER,
      ),
      'error',
      /^The code at.*is 0x7002, with the present bit/,
    ),
    fires('CR3 was never loaded', unmapped({}, { cr3: 0n }), 'error', /CR3 is 0x0: the kernel never loaded it/, {
      at: { symbol: 'enable' },
    }),
    fires(
      'it was loaded with 0',
      unmapped({ lastRuns: { cr3: place('load', 0n) } }, { cr3: 0n }),
      'error',
      /CR3 is 0x0\. Fix/,
    ),
    fires(
      'other memory',
      unmapped(
        {
          walk: { linear: 0n, entries: [], physical: 0n },
          displaced: { linear: IP, physical: 0x100n, entries: [directory(0x6003n), directory(0x6003n), page(3n)] },
        },
        LATER,
      ),
      'error',
      /turned on at enable.*mapped to other memory, 0x100\. Page table entry 1 is 0x3.*map that code one to one/,
    ),
    fires(
      'PAE that is not meant',
      mistaken({ kind: 'needless-pae' }, { cr4: 0x30n }),
      'error',
      /4-byte entries.*clear CR4.PAE/,
      cr4(0x10n),
    ),
    fires(
      'no PAE',
      mistaken(missing('PAE')),
      'error',
      /8-byte entries of PAE paging, but CR4.PAE \(bit 5\) is clear/,
      cr4(0x20n),
    ),
    fires('no PSE', mistaken(missing('PSE'), { errorCode: 8 }), 'error', /a 4 MiB page, but CR4.PSE/, cr4(0x10n)),
    fires('no LME', mistaken(missing('LME')), 'error', /four levels/, {
      patch: { kind: 'msr', number: 0xc0000080, after: 0x100n, at: IP - 3n },
    }),
    fires('neither', mistaken(missing('PAE', 'LME')), 'error', /four levels.* are clear/, { patch: undefined }),
    ...[missing('LME'), { kind: 'needless-pae' }, { kind: 'virtual', meant: TABLE }].map((mistake) =>
      fires(`${mistake.kind}, with no history`, mistaken(mistake, { history: undefined }), 'error', /^The code/, {
        patch: undefined,
      }),
    ),
    fires(
      'wide entries',
      mistaken({ kind: 'wide', entry: page(0n, { size: 4 }) }),
      'error',
      /every 8 bytes.*exactly 4 bytes/,
    ),
    fires(
      'an address in the frame field',
      inEntry('shifted-left', 0x6000007n),
      'error',
      /0x6000 \(table\) shifted left by 12.*20-bit frame field/,
      becomes(0x6007n),
    ),
    fires(
      'flags of 13 bits',
      inEntry('shifted-left', 0xc003n),
      'error',
      /shifted left by 1\..*exactly 12 bits/,
      becomes(0x6003n),
    ),
    fires('a frame number', inEntry('shifted-right', 0x7n), 'error', /frame number of/, becomes(0x6003n)),
    fires(
      'a virtual address',
      inEntry('virtual', 0xc0006007n),
      'error',
      /is 0xc0006007.*virtual offset: 0x6007/,
      becomes(0x6007n),
    ),
    fires('no present bit', inEntry('absent', 0x6002n), 'error', /set the present bit: 0x6003/, becomes(0x6003n)),
    fires('not aligned', inEntry('unaligned', 0x6123n), 'error', /not aligned to 4096/, { patch: undefined }),
    fires(
      'a virtual address in CR3',
      mistaken({ kind: 'virtual', meant: TABLE }, { cr3: 0xc0006000n }),
      'error',
      /CR3 is 0xc0006000.*offset: 0x6000/,
      { patch: { kind: 'cr3', before: 0xc0006000n, after: 0x6000n, at: IP - 3n } },
    ),
    quiet('long after paging, outside the image', unmapped({}, LATER), 'error no-code'),
    quiet('before that instruction', unmapped({}, { history: [{ ...ON, address: IP }] }), 'error no-code'),
    quiet('data behind the instruction', unmapped({ walk: { linear: IP + 15n, entries: [] } }), OTHER),
    quiet('the code is mapped', unmapped({ walk: { linear: IP, physical: IP, entries: [] } }), OTHER),
    quiet('an interrupt failed', unmapped({}, { fault: { interrupt: 0x20 } }), OTHER),
    quiet('a gate led there', unmapped({ handler: { vector: 13 } }), 'error handler-address'),
    quiet(
      'a reserved bit',
      unmapped({ walk: { linear: IP, entries: [directory(0x2083n, { reserved: 0x2000n })] } }, { errorCode: 9 }),
      'error page-entry',
    ),
  ],
  'page-entry': [
    fires(
      'no write bit',
      denied('write', 3, CLOSED),
      'error',
      /may not write to 0x7000: the write bit \(bit 1\) is clear in page table entry 1\. Fix: if that access is meant, set the bit there: 0x7007/,
      becomes(0x7007n, 0x6008n),
    ),
    fires(
      'no user bit above the page',
      denied('read', 5, [directory(0x6003n), directory(0x6007n), page(0x7007n)], { cpl: 3, ds: cached(0x38, DATA) }),
      'error',
      /Ring 3 may not reach.*every level has to\. Fix: set/,
      becomes(0x6007n),
    ),
    fires(
      'at two levels',
      denied('read', 5, [entry('PDPT', 0x6001n, { hasRights: false }), directory(0x6003n), page(0x7003n)], { cpl: 3 }),
      'error',
      /clear in page directory entry 1 and page table entry 1.*each of these/,
    ),
    fires(
      'no-execute',
      denied(undefined, 17, [page(NX | 0x7003n)]),
      'error',
      /may not run the code.*is set in.*clear the bit there: 0x7003/,
    ),
    fires('the last byte of the access', denied('write', 3, CLOSED, { walk: { linear: 0x7003n } }), 'error', /0x7003/),
    fires(
      'NX with no NXE',
      denied('read', 9, [page(NX | 0x7003n, { reserved: NX })], { history: [ON] }),
      'error',
      /reserved while EFER.NXE is clear.*set EFER.NXE.*0x7003/,
      { patch: { kind: 'msr', number: 0xc0000080, after: 0xd00n, at: IP - 3n } },
    ),
    fires(
      'bit 63 where NXE is set',
      denied('read', 9, [page(NX | 0x7003n, { reserved: NX })], { efer: 0xd00n }),
      'error',
      /reserved bit 63/,
    ),
    fires(
      'a large page that is not aligned',
      denied('read', 9, [directory(0x6003n), directory(0x2083n, { reserved: 0x2000n })]),
      'error',
      /bit 13, so its large page/,
      becomes(0x83n),
    ),
    fires(
      'a size bit in the PML4',
      denied('read', 9, [entry('PML4', 0x6083n, { reserved: 0x80n })]),
      'error',
      /reserved bit 7\./,
    ),
    fires('bit 30', denied('read', 9, [page(0x40000003n, { reserved: 0x40000000n })]), 'error', /reserved bit 30/),
    fires(
      'a virtual address',
      denied('read', 9, [directory(0x6003n), page(0xffff80007003n)], {
        clues: { pagingMistake: { kind: 'virtual', entry: page(0xffff80007003n), meant: place('p', 0x7000n) } },
      }),
      'error',
      /page table entry 1 .*too high/,
      becomes(0x7003n, 0x6008n),
    ),
    fires(
      'a mistake on the way to data',
      denied('read', 0, [], {
        walk: { physical: undefined },
        clues: { pagingMistake: { kind: 'absent', entry: directory(0x6002n), meant: TABLE } },
      }),
      'error',
      /0x7000 is not mapped\. Page directory entry 1 is 0x6002/,
      becomes(0x6003n),
    ),
    fires('SMAP', denied('read', 1, OPEN, { cr4: 0x200020n }), 'error', /CR4.SMAP.*STAC/),
    fires('SMEP', denied(undefined, 17, OPEN, { cr4: 0x100020n }), 'error', /CR4.SMEP.*code pages/),
    quiet('SMEP is about code', denied('read', 1, OPEN, { cr4: 0x100020n }), OTHER),
    quiet('SMAP is about ring 0', denied('read', 5, OPEN, { cr4: 0x200020n, cpl: 3 }), OTHER),
    quiet(
      'SMAP is about user pages',
      denied('read', 1, [directory(0x6007n), page(0x7003n)], { cr4: 0x200020n }),
      OTHER,
    ),
    quiet('a read of a read-only page with NX', denied('read', 1, [page(NX | 0x7001n)]), OTHER),
    quiet('the byte behind the access', denied('write', 3, CLOSED, { walk: { linear: 0x7004n } }), OTHER),
    quiet('the byte before it', denied('write', 3, CLOSED, { walk: { linear: 0x6fffn } }), OTHER),
    quiet("an interrupt's own write", denied('write', 3, CLOSED, { fault: { interrupt: 0x20 } }), OTHER),
    quiet('the CPU saw no reserved bit', denied('read', 1, [page(0xffff80007003n, { reserved: 0x80n })]), OTHER),
    quiet(
      'a reserved bit in an entry that is not present',
      denied('read', 8, [page(0x80n, { reserved: 0x80n })], { walk: { physical: undefined } }),
      OTHER,
    ),
  ],
};
