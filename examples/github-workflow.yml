# Copy this to .github/workflows/gdt.yml. It expects:
# - gdtlab and vitest among the devDependencies of your package.json;
# - that `make` builds kernel.elf and kernel.iso, and that the kernel writes 0x10 to isa-debug-exit when it has passed;
# - a gdt.snap that you wrote once with --update, and committed.
name: GDT
on: [push, pull_request]

permissions:
  contents: read

jobs:
  gdt:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-node@v7
        with:
          node-version: 24
      - name: Install the emulators, and what builds the ISO
        run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends qemu-system-x86 nasm bochs bochs-term bochsbios vgabios \
            gcc-multilib grub-pc-bin grub-common xorriso mtools
      - run: npm ci
      - run: make
      - name: Boot the kernel, and compare it with its snapshot
        run: >-
          npx --no -- gdtlab check kernel.iso --symbols kernel.elf --strict --snapshot gdt.snap
          --success-code 33 --fail-on '[Pp]anic' --junit gdt.xml --html gdt.html
          -- -device isa-debug-exit,iobase=0xf4,iosize=4
      - name: Run the kernel's tests
        run: npx --no -- vitest run
      - uses: actions/upload-artifact@v7
        if: always()
        with:
          name: gdt-report
          path: |
            gdt.xml
            gdt.html
