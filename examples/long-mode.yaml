# A long-mode table in the order that SYSCALL and SYSRET need. Entry 0 is implied.
$schema: ../table.schema.json
version: 1
mode: long
base: 0xffffffff80100000
entries:
  - { name: kernelCode, kind: code, bits: 64 }
  - { name: kernelData, kind: data }
  - { name: userCode32, kind: code, bits: 32, dpl: 3 }
  - { name: userData, kind: data, dpl: 3 }
  - { name: userCode, kind: code, bits: 64, dpl: 3 }
  - name: tss
    kind: tss
    base: 0xffffffff80101000
    fields:
      rsp0: 0xffffffff80110000
      ist1: 0xffffffff80120000
