"""Cycles: when an orbit comes back, the least period, and the states along a turn."""

import numpy as np

from jaxpop.ensembles.base import rows_of
from jaxpop.execution.batch import Batch
from jaxpop.execution.coordinates import to_state
from jaxpop.hints import Swept, Times
from jaxpop.integration.observers.first_return import FirstReturn
from jaxpop.orbits.solutions import Hopeless, Orbits, polish_cycles
from jaxpop.systems.model import Model

PHASES = 256  # at which a flow's cycle is drawn

_SOONER = 0.75  # of a period: a divisor of it is at most a half
_CLOSING_SLACK = 10  # by which a turn that was closed by Newton's method may miss the tightest return


def first_returns(
    model: Model, state: np.ndarray, scale: np.ndarray, longest: Times, swept: Swept | None = None
) -> np.ndarray:
    """For each state, when it is first back within 1e-2, 1e-4 and 1e-6 of `scale`; infinite if not by `longest`.

    The states are taken to be at time 0, which for a forced model means a whole number of forcing periods.
    """
    period = model.sampling_period(swept)
    periods = None if period is None else np.broadcast_to(period, len(state))
    batch = Batch.start(model, state, swept).watch(FirstReturn(), (np.broadcast_to(scale, state.shape), periods))
    return np.array(batch.advance(np.broadcast_to(longest, len(state))).report())


def least_cycles(
    model: Model,
    state: np.ndarray,
    period: np.ndarray,
    scale: np.ndarray,
    swept: Swept,
    patience: int = 2,
    hopeless: Hopeless | None = None,
) -> Orbits:
    """`polish_cycles`, and once more where the orbit turns out to close sooner."""
    orbits = polish_cycles(model, state, period, scale, swept, patience, hopeless)
    orbits = orbits._replace(converged=orbits.converged & np.isfinite(orbits.spectrum).all(axis=1))
    rows = np.flatnonzero(orbits.converged)
    if not len(rows):
        return orbits
    longest = _SOONER * orbits.period[rows]
    returns = first_returns(model, orbits.state[rows], _CLOSING_SLACK * scale[rows], longest, rows_of(swept, rows))
    sooner = returns[:, -1] < longest
    rows = rows[sooner]
    shorter = polish_cycles(model, orbits.state[rows], returns[sooner, -1], scale[rows], rows_of(swept, rows))
    for whole, part in zip(orbits, shorter):
        whole[rows[shorter.converged]] = part[shorter.converged]
    return orbits


def states_at(model: Model, state: np.ndarray, swept: Swept, times: np.ndarray) -> np.ndarray:
    """Each member's state at its own `times`, of shape (members, times, variables)."""
    if not len(state):
        return np.empty((*times.shape, state.shape[1]))
    batch, coordinates = Batch.start(model, state, swept).sample(times)
    return to_state(batch.system, coordinates)


def round_trip(model: Model, state: np.ndarray, period: np.ndarray, swept: Swept) -> np.ndarray:
    """The states along each cycle: at `PHASES` equal intervals of a flow, or every step of a map, padded with NaN."""
    if model.kind == "flow":
        return states_at(model, state, swept, period[:, None] * np.arange(PHASES) / PHASES)
    steps = np.arange(period.max(initial=1))
    states = states_at(model, state, swept, np.minimum(steps, period[:, None]))
    return np.where((steps < period[:, None])[..., None], states, np.nan)
