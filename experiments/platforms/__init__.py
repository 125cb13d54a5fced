"""Run a smoke test of the main jobs as Windows and as ARM64, on an x86-64 Linux machine."""
