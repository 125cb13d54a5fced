"""`jp.regimes` on the members of a plane. It classifies each, and gives no attractor a label."""

from collections.abc import Callable

import numpy as np

import jaxpop as jp
from experiments.benchmarks.works import Work, plane_and_starts


def prepare(work: Work) -> Callable[[], np.ndarray]:
    model = work.model(jp)
    along, starts = plane_and_starts(work, jp)
    return lambda: np.round(starts.size * jp.regimes(model, along * starts, progress=False).extinct_fraction.values)
