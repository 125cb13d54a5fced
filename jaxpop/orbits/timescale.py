"""Units of time: when a model's states can be compared, and how much time a step of its solver covers."""

import dataclasses

import numpy as np

from jaxpop.execution.batch import Batch
from jaxpop.hints import Times
from jaxpop.integration.status import OK

_PILOT_STEPS = 1000  # enough to average over a turn of most cycles
_MOST_PILOT_STEPS = 64_000  # a member that turns stiff meanwhile must not hold up the rest
_MOST_DOUBLINGS = 60  # after which the steps are growing without bound
_UNBOUNDED_STEP = 1e9  # times the shortest among the members
_AT_REST = 1e-6  # of a variable's greatest change: above the solver's jitter at an equilibrium
_STEPS_TO_REST = 8  # longer steps have grown without bound, as along the straight logarithm of a dying population
_ROUND_OFF = 1e-9  # of a period


def whole_periods(duration: Times, period: Times | None) -> np.ndarray:
    """`duration`, rounded up to a multiple of the sampling period."""
    return np.asarray(duration if period is None else np.ceil(duration / period - _ROUND_OFF) * period)


def whole_steps(batch: Batch, times: Times) -> Times:
    """The nearest times that whole steps reach, so that stopping there does not change the steps."""
    step = batch.system.solver.fixed_step
    return times if step is None else np.round(times / step) * step


def advance_each(batch: Batch, stop: Times) -> Batch:
    """`Batch.advance`, always with a time per member if the solver adapts, so that one compilation serves."""
    return batch.advance(np.broadcast_to(stop, len(batch)) if batch.system.solver.adaptive else stop)


def mean_step(batch: Batch) -> Times:
    """The time that a step covers: one number, or for an adaptive solver each member's mean over a pilot run."""
    return batch.system.solver.fixed_step or _piloted(batch)[0]


@np.errstate(invalid="ignore")
def _piloted(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Each member's mean step, and whether it came through."""
    solver = batch.system.solver
    assert batch.members.control is not None
    begin = batch.time
    taken = batch.steps
    first_step = np.asarray(batch.members.control.h)
    length = np.where(first_step > 0, first_step, 1.0)  # not where the slope is infinite
    limited = dataclasses.replace(batch.system, solver=solver.with_step_limit(taken.max() + _MOST_PILOT_STEPS))
    batch = dataclasses.replace(batch, system=limited)
    state = batch.state
    greatest_change = np.zeros(state.shape)
    at_rest_since = np.full(len(batch), np.inf)
    steps_to_rest = np.zeros(len(batch))
    for _ in range(_MOST_DOUBLINGS):
        short = (batch.steps - taken < _PILOT_STEPS) & (batch.status == OK)
        if not short.any():
            break
        length = np.where(short, 2 * length, length)
        batch = batch.advance(begin + length)
        change = np.abs(batch.state - state)
        state = batch.state
        greatest_change = np.maximum(greatest_change, change)
        resting = (change <= _AT_REST * greatest_change).all(axis=1) & greatest_change.any(axis=1)
        steps_to_rest = np.where(np.isinf(at_rest_since), batch.steps - taken, steps_to_rest)
        at_rest_since[short] = np.where(resting, np.minimum(at_rest_since, length), np.inf)[short]
    # A member that failed must reach its failure again in a run of as many steps.
    steps = length / np.where(batch.status == OK, np.maximum(batch.steps - taken, _PILOT_STEPS), _PILOT_STEPS)
    unbounded = steps > at_rest_since / _STEPS_TO_REST
    return np.where(unbounded, at_rest_since / np.maximum(steps_to_rest, _STEPS_TO_REST), steps), batch.status == OK


def common_step(batch: Batch) -> float:
    """One step that is typical of the members. Those that fail have a say only if all do."""
    if batch.system.solver.fixed_step:
        return batch.system.solver.fixed_step
    steps, sound = _piloted(batch)
    steps = steps[sound] if sound.any() else steps
    # At an exact equilibrium, a step says nothing.
    telling = steps[steps < _UNBOUNDED_STEP * steps.min()]
    return float(2 ** np.round(np.log2(np.median(telling))))
