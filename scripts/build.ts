import { buildAll } from './compile.ts';

await buildAll();
