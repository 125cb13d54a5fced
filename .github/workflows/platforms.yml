name: Platforms

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        # macos-latest has Apple's processors. JAX has no release for Intel Macs.
        os: [ubuntu-latest, windows-latest, macos-latest]
        # Python 3.11 gets JAX 0.10, and later ones get the newest JAX.
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install
        run: python -m pip install --editable ".[test]"
      - name: Run the main jobs
        run: python experiments/platforms/smoke.py
      - name: Compare the kernels with XLA
        run: jaxpop check
      - name: Run the tests
        if: runner.os == 'Linux'
        run: python -m pytest -n auto --dist loadfile -q -m "not slow"
      - name: Run the tests of the compiler
        if: runner.os != 'Linux'
        run: python -m pytest -n auto -q -m "not slow" tests/compiler/emitter/test_platforms.py tests/compiler/emitter/test_random_rules.py
