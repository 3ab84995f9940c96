# Copy this to .github/workflows/gdt.yml. It expects gdtlab among the devDependencies of your package.json,
# and a snapshot that you wrote once with --update and committed.
name: GDT
on: [push, pull_request]

jobs:
  gdt:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends qemu-system-x86 nasm grub-pc-bin grub-common xorriso
      - run: npm ci
      - run: make kernel.elf
      - run: npx --no -- gdtlab check kernel.elf --strict --snapshot gdt.snap --junit gdt.xml --html gdt.html
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: gdt-report
          path: |
            gdt.xml
            gdt.html
