"""C, vectorised across members, on OpenMP threads."""

import ctypes
import platform
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments.benchmarks.works import Work

# Fast maths is what lets the compiler call the C library's vector logarithm.
_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-shared", "-fPIC"]
_WIDE = ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []


def prepare(work: Work) -> Callable[[], np.ndarray]:
    name, start, steps = work.kernel()
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernels.so"
        subprocess.run(["cc", *_FLAGS, *_WIDE, Path(__file__).with_name("kernels.c"), "-o", library, "-lm"], check=True)
        function = getattr(ctypes.CDLL(str(library)), name)
    function.argtypes = [ctypes.c_void_p, ctypes.c_long, ctypes.c_long, ctypes.c_void_p]
    values = np.resize(work.values(), -(-work.members // 32) * 32)

    def run() -> np.ndarray:
        out = np.empty((len(values), len(start)))
        function(values.ctypes.data, len(values), steps, out.ctypes.data)
        return out[: work.members]

    return run
