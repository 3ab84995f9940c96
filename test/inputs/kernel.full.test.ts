import { join } from 'node:path';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { recognise } from '../../inputs/kernel.ts';
import { scratch } from '../support.ts';

test('a FAT image with only EFI/BOOT needs UEFI', () => {
  const image = join(scratch(), 'fat.img');
  execaSync('mformat', ['-i', image, '-C', '-f', '2880', '::']);
  expect(recognise(image).firmware).toBe('bios');
  execaSync('mmd', ['-i', image, '::/EFI', '::/EFI/BOOT']);
  expect(recognise(image).firmware).toBe('uefi');
});
