import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

const FULL = 'test/**/*.full.test.ts';

// The mode `full` has the tests that need more tools or more time, and `all` has every test.
export default defineConfig(({ mode }) => ({
  test: {
    include: [mode === 'full' ? FULL : 'test/**/*.test.ts'],
    exclude: mode === 'full' || mode === 'all' ? [] : [FULL],
    globalSetup: 'test/global-setup.ts',
    // Emulators on a busy machine are slow. No test measures time.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxConcurrency: 2,
    // Many tests wait for a guest that sleeps, so there is one worker more than there are cores.
    maxWorkers: availableParallelism() + 1,
    chaiConfig: { truncateThreshold: 400 },
  },
}));
