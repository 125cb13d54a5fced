"""The C peer's kernels on an NVIDIA card, compiled and launched by CuPy."""

from collections.abc import Callable
from pathlib import Path

import cupy
import numpy as np

from experiments.benchmarks.works import Work

_THREADS = 128  # in a block


def prepare(work: Work) -> Callable[[], np.ndarray]:
    name, start, steps = work.kernel()
    kernel = cupy.RawKernel(Path(__file__).with_name("kernels.c").read_text(), name)
    values = cupy.asarray(work.values())

    def run() -> np.ndarray:
        out = cupy.empty((work.members, len(start)))
        kernel((-(-work.members // _THREADS),), (_THREADS,), (values, np.int64(work.members), np.int64(steps), out))
        return out.get()

    return run
