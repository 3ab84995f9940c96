// What each argument does is as QEMU's manual, qemu(1), has it.

import { expect, test } from 'vitest';
import { parseArguments, wordsOf } from '../../../harness/engines/qemu/command-line/syntax.ts';
import { harmlessArguments, sideEffectOf } from '../../../harness/rerun/argument-effects.ts';

const parsed = (line) => parseArguments(line.split(' '));

test.each([
  ['-hdb d.img', '-drive index=1,media=disk,file=copy-of-d.img,file.locking=off,snapshot=on'],
  ['-drive file=a,,b,snapshot=off', '-drive file=copy-of-a,,b,snapshot=on,file.locking=off'],
  ['-serial file:out -debugcon stdio -pidfile p -s', '-serial null -debugcon null'],
  ['-chardev file,id=c,path=out -audiodev wav,id=a,path=a.wav', '-chardev null,id=c -audiodev none,id=a'],
  [
    '-object memory-backend-file,id=m,mem-path=ram,share=on',
    '-object qom-type=memory-backend-file,id=m,mem-path=copy-of-ram,share=off',
  ],
  ['-m 64 -device isa-debug-exit,iobase=0xf4 -nic none', '-m 64 -device isa-debug-exit,iobase=0xf4 -nic none'],
])('%s becomes %s', (given, second) => {
  expect(sideEffectOf(parsed(given))).toBeUndefined();
  expect(wordsOf(harmlessArguments(parsed(given), (file) => `copy-of-${file}`)).join(' ')).toBe(second);
});

test.each([
  '-an-option-of-tomorrow x',
  '-device usb-host,hostbus=1',
  '-drive file=fat:rw:folder',
  '-drive file=blkdebug:c:d.img',
  '-drive driver=blklogwrites,file.filename=d.img',
  '-object filter-dump,id=d,file=out',
  '-icount shift=1,rr=record,rrfile=out',
  '-tpmdev passthrough,id=t',
])('%s means no second run', (given) => expect(sideEffectOf(parsed(given))).toContain(given));
