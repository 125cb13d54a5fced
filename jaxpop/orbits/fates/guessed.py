"""The equilibrium or cycle that a guess is near, stable or not. This is no fate: the guess is never followed."""

import numpy as np

from jaxpop.ensembles.base import Inputs, rows_of
from jaxpop.execution.batch import Batch
from jaxpop.orbits.cycles import first_returns, least_cycles
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.verdicts import CYCLE, POINT, Fates
from jaxpop.orbits.solutions import Orbits, polish_equilibria
from jaxpop.orbits.space import Space
from jaxpop.orbits.spectrum import tangent_metric
from jaxpop.orbits.timescale import mean_step, whole_periods
from jaxpop.systems.model import Model

# How near a guess must be. An equilibrium closes with any period, so it comes first only if it is much nearer.
_NEAR_POINT = 1e-3
_NEAR_CYCLE = 1e-2


@np.errstate(all="ignore")
def solutions_near(model: Model, inputs: Inputs, longest_cycle: int) -> Fates:
    """A nearby equilibrium, or else a nearby cycle of at most `longest_cycle` steps, or else any equilibrium."""
    state, swept = inputs
    space = Space.of(model)
    fates = Fates.unresolved(*state.shape)
    batch = Batch.start(model, *inputs)
    scale = np.maximum(tangent_metric(batch, np.abs(state)), thresholds.SIZE_FLOOR * np.abs(model.default_state))

    def accept(rows: np.ndarray, orbits: Orbits, kind: int, near: float) -> None:
        distance = np.abs(space.difference(orbits.state, state[rows]) / scale[rows]).max(axis=1)
        taken = orbits.converged & (fates.kind[rows] < 0) & (distance < near)
        rows = rows[taken]
        orbits = orbits.take(taken)
        fates.kind[rows] = kind
        fates.state[rows] = orbits.state
        fates.period[rows] = orbits.period
        fates.spectrum[rows, : orbits.spectrum.shape[1]] = orbits.spectrum
        fates.stability[rows] = np.sign(orbits.rates.max(axis=1, initial=-np.inf))
        fates.size[rows] = space.local_scale(orbits.state, scale[rows])

    everyone = np.arange(len(state))
    points = polish_equilibria(model, state, scale, swept) if model.forcing_period is None else None
    if points is not None:
        accept(everyone, points, POINT, _NEAR_POINT)
    if (fates.kind < 0).any():
        longest = whole_periods(longest_cycle * mean_step(batch), model.sampling_period(swept))
        for guess in first_returns(model, state, scale, longest, swept).T[::-1]:  # the closest return first
            rows = np.flatnonzero(np.isfinite(guess) & (fates.kind < 0))
            accept(
                rows,
                least_cycles(model, state[rows], guess[rows], scale[rows], rows_of(swept, rows)),
                CYCLE,
                _NEAR_CYCLE,
            )
    if points is not None:
        accept(everyone, points, POINT, np.inf)
    return fates
