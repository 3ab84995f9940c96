// Vitest's `test`, with a `launch` whose machines end with the test.

import { test as base, type TestAPI, type TestError } from 'vitest';
import { InputError } from '../../errors/errors.ts';
import { resultText } from '../../report/terminal.ts';
import { printableLines } from '../../report/text.ts';
import { launch } from './launch.ts';
import type { LiveKernel } from './live-kernel.ts';

const SERIAL_LINES = 8;
/** The report on a crash may need a second run. */
const REPORT_MS = 120_000;

export const test: TestAPI<{ launch: typeof launch }> = base.extend<{ launch: typeof launch }>({
  launch: async ({ task, onTestFinished }, use) => {
    const machines: LiveKernel[] = [];
    const starting = new Map<AbortController, Promise<unknown>>();
    let hasEnded = false;
    // Under `retry`, the errors of the earlier attempts stay in the list.
    const earlier = task.result?.errors?.length ?? 0;

    // Vitest takes a fixture down before it says how the test went.
    onTestFinished(async () => {
      const error = task.result?.errors?.[earlier];
      const lastWords = async (live: LiveKernel): Promise<string | undefined> => {
        if (error) return error.name === 'WaitError' ? undefined : reportOf(live);
        return live.isBusy ? undefined : (await live.lateCrash())?.message;
      };
      const reports = await Promise.all(machines.map((live) => lastWords(live).finally(() => live.close())));
      const report = reports.filter(Boolean).join('\n');
      if (report && error) appendTo(error, report);
      else if (report) throw new Error(`The kernel crashed after the test's last wait.\n\n${report}`);
    }, REPORT_MS);
    await use(async (path, options = {}) => {
      if (hasEnded) throw new InputError('launch: its test has ended');
      const ending = new AbortController();
      const signal = options.signal ? AbortSignal.any([options.signal, ending.signal]) : ending.signal;
      const started = launch(path, { ...options, signal }).then(
        (live) => machines[machines.push(live) - 1] as LiveKernel,
      );
      starting.set(ending, started);
      return started.finally(() => starting.delete(ending));
    });
    hasEnded = true;
    for (const ending of starting.keys()) ending.abort(new InputError('the test ended while its kernel was launched'));
    await Promise.allSettled(starting.values());
  },
});

/** Vitest's JSON reporter prints the stack, which starts with the message as it was. */
function appendTo(error: TestError, report: string): void {
  const { message, stack } = error;
  error.message = `${message}\n\n${report}`;
  error.stack = stack?.includes(message)
    ? stack.replace(message, () => error.message)
    : `${error.message}\n${stack ?? ''}`;
}

/** Nothing if the test has closed the machine. */
async function reportOf(live: LiveKernel): Promise<string | undefined> {
  live.interrupt();
  const result = await live.audit().catch(() => undefined);
  const last = result?.ok ? live.serial.split(/\r?\n/).slice(-SERIAL_LINES).join('\n  │ ') : '';
  return (
    result &&
    `${resultText(result, { brief: true })}${last && printableLines(`\n  Last serial output:\n  │ ${last}\n`)}`
  );
}
