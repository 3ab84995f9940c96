// A CPU that has left the kernel's code.

import { linearIp } from '../moment.ts';
import { hex } from '../numbers.ts';
import { faultOf } from './crash-cause.ts';
import type { Rule } from './rule.ts';

export const strayRules: readonly Rule[] = [
  {
    id: 'no-code',
    severity: 'error',
    summary: 'The CPU ran off into memory that holds no code.',
    explanation: 'Two zero bytes are a valid ADD, so the CPU raises nothing and slides on through empty memory.',
    check: (view) => {
      const fault = faultOf(view);
      if (fault?.end !== 'no-code') return [];
      const message = `The memory at ${hex(linearIp(fault.registers))} holds only zeros, and the CPU runs them as code.`;
      const fix =
        'check that the code was loaded to this address, and that the instruction before it was meant to come here';
      return [{ severity: 'error', subjects: ['fault'], selector: null, message, fix }];
    },
  },
];
