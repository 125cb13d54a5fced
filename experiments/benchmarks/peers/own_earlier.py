"""jaxpop from the checkout that `--release` names."""

import os
import sys
from collections.abc import Callable

import numpy as np

from experiments.benchmarks.works import Work

CHECKOUT = "JAXPOP_BENCHMARK_RELEASE"  # the environment variable by which the tool's process learns of it


def prepare(work: Work) -> Callable[[], np.ndarray]:
    sys.path.insert(0, os.environ[CHECKOUT])
    from experiments.benchmarks.peers import own

    assert own.jp.__file__.startswith(os.environ[CHECKOUT])
    return own.prepare(work)
