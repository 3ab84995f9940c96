import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/global-setup.ts',
    // Emulators on a busy machine are slow. No test measures time.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxConcurrency: 2,
    // By default 2 cores get one worker, which leaves one of them idle for much of the run.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    chaiConfig: { truncateThreshold: 400 },
  },
});
