# Copy this to .github/workflows/gdt.yml. It expects gdtlab among the devDependencies of your package.json,
# and a snapshot that you wrote once with --update and committed.
name: GDT
on: [push, pull_request]

jobs:
  gdt:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-node@v7
        with:
          node-version: 24
      - run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends qemu-system-x86 nasm bochs bochs-term bochsbios vgabios
      - run: npm ci
      - run: npx --no -- gdtlab run --strict --snapshot gdt.snap --junit gdt.xml --html gdt.html -- make test
      - uses: actions/upload-artifact@v7
        if: always()
        with:
          name: gdt-report
          path: |
            gdt.xml
            gdt.html
