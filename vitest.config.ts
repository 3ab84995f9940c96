import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/global-setup.ts',
    // Emulators on a busy machine are slow. No test measures time.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxConcurrency: 2,
    chaiConfig: { truncateThreshold: 400 },
  },
});
