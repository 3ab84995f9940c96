import { writeFileSync } from 'node:fs';
import { generatedFiles } from './generated.ts';

for (const [path, contents] of Object.entries(generatedFiles())) writeFileSync(path, contents);
