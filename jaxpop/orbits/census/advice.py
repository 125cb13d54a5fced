"""Why scouts did not settle, and what would let them."""

import math

import numpy as np

from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.trajectories import Trajectories
from jaxpop.orbits.solutions import polish_equilibria

_STILL_GROWING = 1.2  # the factor by which a variable's size rises as the time doubles; a root of time gives 1.4
_OUTGROWN = 4  # times the size of everything else, so that one bound parts the two
_MARGIN = 4  # on the time that the eigenvalues predict, since rounds double
_LONGER = 10  # times the time so far, where nothing predicts how long it will take


@np.errstate(all="ignore")
def advice_for(runs: Trajectories, time_needed: np.ndarray, ordinary_size: float) -> str:
    """For scouts that have run out of time.

    Args:
        time_needed: by each, to reach the stable orbit that it is heading for; NaN if none is known.
        ordinary_size: the greatest that any variable has at the initial conditions and on the attractors.
    """
    size = runs.summary.magnitude
    growing = (size > _STILL_GROWING * runs.earlier.magnitude) & (size >= runs.largest) & ~runs.space.angle
    growing &= size > np.maximum(
        _OUTGROWN * np.abs(runs.snapshots.origins).max(axis=0), thresholds.SIZE_FLOOR * ordinary_size
    )
    time_needed = np.where(np.isnan(time_needed), _time_to_creep(runs), time_needed)
    if growing.any(axis=1).mean() > 0.5 and np.isnan(time_needed).mean() > 0.5:
        column = int(growing.sum(axis=0).argmax())
        name = runs.model.layout.variables[column]
        reached = size[growing[:, column], column].min()
        text = f"{name!r} keeps growing, and has reached {reached:.3g}. If it is a phase, list it in angles=."
        if reached > _OUTGROWN * ordinary_size:
            return f"{text} If it has diverged, give escape={_one_digit(math.sqrt(reached * ordinary_size))}."
        return f"{text} If it only adds something up, leave it out of the model."

    troughs, before = (np.log(summary.low / runs.largest) for summary in (runs.summary, runs.earlier))
    peaks = size > thresholds.NEARBY * runs.largest
    sinking = runs.space.population & peaks & (np.fmax(troughs, before) < -thresholds.DEEP) & runs.space.proportional
    if (sinking.sum(axis=1) > 1).mean() > 0.5:
        return (
            "Populations take turns at sinking below 1e-43, as on a heteroclinic cycle whose saddles are no "
            "equilibria. More time is unlikely to settle that. A trace of immigration, such as + 1e-12, gives "
            "the model an attractor."
        )

    elapsed = runs.elapsed.max()
    if np.isfinite(time_needed).any():
        time = max(_MARGIN * np.nanmax(time_needed), 2 * elapsed)
        return f"They are closing in on an attractor, but slowly. Give a longer time={_one_digit(time)}."
    return f"Give a longer time={_one_digit(_LONGER * elapsed)}."


def time_to_arrive(distance: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """At a stable orbit, from a relative `distance` that changes at this negative `rate`."""
    return np.log(distance / thresholds.ARRIVED) / -rate


def _time_to_creep(runs: Trajectories) -> np.ndarray:
    """For scouts that move steadily towards a stable equilibrium, however far off; NaN for the others."""
    if runs.model.forcing_period is not None:
        return np.full(len(runs), np.nan)
    orbits = polish_equilibria(runs.model, runs.state, runs.size)
    gaps = np.abs((runs.snapshots.states - orbits.state[:, None]) / runs.size[:, None]).max(axis=2)
    rate = orbits.rates[:, 0]
    creeps = orbits.converged & (rate < 0) & (np.diff(gaps) < 0).all(axis=1)
    return np.where(creeps, runs.elapsed + time_to_arrive(gaps[:, -1], rate), np.nan)


def _one_digit(number: float) -> str:
    """Rounded up."""
    unit = 10.0 ** math.floor(math.log10(number))
    return f"{math.ceil(number / unit) * unit:g}"
