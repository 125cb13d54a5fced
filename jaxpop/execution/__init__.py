"""Running members in bulk: compiled kernels, chunks, threads and devices."""
