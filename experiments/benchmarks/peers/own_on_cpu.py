"""jaxpop on all the cores of a machine that has a card."""

from collections.abc import Callable

import jax
import numpy as np

from experiments.benchmarks.peers import own
from experiments.benchmarks.works import Work


def prepare(work: Work) -> Callable[[], np.ndarray]:
    jax.config.update("jax_platforms", "cpu")
    return own.prepare(work)
