"""Guess periods from the times at which orbits come back to their starts."""

from collections.abc import Mapping

import numpy as np

from jaxpop.analyses.recurrence.timebase import beat
from jaxpop.core.model import Model
from jaxpop.core.observers.first_return import FirstReturn
from jaxpop.execution.batch import Batch


def first_returns(
    model: Model, state: np.ndarray, scale: np.ndarray, longest: float, swept: Mapping[str, np.ndarray] | None = None
) -> np.ndarray:
    """For each start, when it is first back within 1e-2, 1e-4 and 1e-6 of `scale`; infinite if not by `longest`.

    The starts are taken to be at time 0, which for a forced model means a whole number of forcing periods.
    """
    period = beat(model, swept)
    beats = None if period is None else np.broadcast_to(period, len(state))
    batch = Batch.start(model, state, swept).watch(FirstReturn(), (np.broadcast_to(scale, state.shape), beats))
    return np.array(batch.advance(longest).report())
