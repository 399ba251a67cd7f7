name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      matrix:
        include:
          - { python: "3.11", pins: "" }
          - { python: "3.10", pins: "torch==2.6.0 torchvision==0.21.0" } # The oldest admitted.
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: setup.cfg
      - if: matrix.pins == ''
        run: bash .ci/run
      - if: matrix.pins != ''
        run: |
          printf '%s\n' ${{ matrix.pins }} > "$RUNNER_TEMP/pins.txt"
          PIP_CONSTRAINT="$RUNNER_TEMP/pins.txt" make test test-slow
