// Adds reports to the summary of a job on GitHub Actions.

import { appendFileSync } from 'node:fs';
import { stepSummary } from '../report/ci.ts';
import { errorMessage } from './exit-status.ts';

export function addToStepSummary(report: () => string): void {
  const { GITHUB_STEP_SUMMARY: path } = process.env;
  if (!path) return;
  try {
    appendFileSync(path, stepSummary(report()));
  } catch (error) {
    // The report itself has been printed, and the exit status tells of the kernel.
    process.stderr.write(`gdtlab: could not add to GITHUB_STEP_SUMMARY: ${errorMessage(error)}\n`);
  }
}
