// The table of kernel.c, in the order that SYSENTER needs. Ring 3 may use the first serial port, and no other.

import { code, data, table, tss } from 'gdtlab';

export default table('protected', {
  kernelCode: code(),
  kernelData: data(),
  userCode: code({ dpl: 3 }),
  userData: data({ dpl: 3 }),
  tss: tss({ ioPorts: [0x3f8] }),
});
