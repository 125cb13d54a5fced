"""jaxpop on the same model without `positive=`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from experiments.benchmarks.peers import own
from experiments.benchmarks.works import Work, without_logarithms


def prepare(work: Work) -> Callable[[], np.ndarray]:
    return own.prepare(work._replace(model=partial(without_logarithms, work.model)))
