"""What is to be found: its names, its bounds and the guesses to start from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.ensembles.sampled import SobolLevels
from jaxpop.errors import InputError, unknown_name
from jaxpop.gradients.variables import IndependentVariables, Names, sizes_of
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.systems.model import Model

Bounds = Mapping[str, Sequence[ArrayLike | None] | np.ndarray] | None

STEP_ALLOWANCE = 30  # times the usual steps: a wild guess can make a flow stiff, and must not hold up the rest

_SCATTERED = 32  # guesses by default; a power of 2, at which Sobol points are balanced
_SPREAD = 3.0  # the factor either side of the model's value within which unbounded guesses lie
_MOST_GUESSES = 2**16  # since all are refined together, and not in chunks


class Unknowns(NamedTuple):
    variables: IndependentVariables
    low: np.ndarray
    high: np.ndarray
    guesses: np.ndarray

    @classmethod
    def of(cls, analysis: str, model: Model, names: Names, bounds: Bounds, guesses: Ensemble | None) -> "Unknowns":
        ensemble = admitted(analysis, model, guesses)
        variables = IndependentVariables.of(model, names, "unknowns", warn_of_stale_starts=True)
        variables = IndependentVariables(prepared(analysis, model, Ensemble(), variables.names), variables.names)
        low, high = _checked_bounds(variables, bounds)
        for key in ensemble.names:
            if not set(IndependentVariables.of(model, key, "the guesses").names) <= set(variables.names):
                raise InputError(
                    f"The guesses set {key!r}, which is not in unknowns. Add it there, or use model.replace."
                )
        if ensemble.size > _MOST_GUESSES:
            raise InputError(f"There are {ensemble.size:,} guesses, and the limit is {_MOST_GUESSES:,}. Use fewer.")
        points = np.clip(variables.read(ensemble.inputs(model, range(ensemble.size))), low, high)
        return cls(variables, low, high, _scattered(points[0], low, high) if guesses is None else points)

    def inputs(self, points: np.ndarray) -> Inputs:
        """The model's own start and parameters, with each row of `points` for the unknowns."""
        return self.variables.write(Ensemble().inputs(self.variables.model, np.zeros(len(points), int)), points)


def _checked_bounds(variables: IndependentVariables, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(bounds, Mapping | None):
        raise InputError(f'bounds must be a dict such as {{"r": (0, 4)}}, not {bounds!r:.60}.')
    low = np.full(len(variables), -np.inf)
    high = np.full(len(variables), np.inf)
    for key, given in (bounds or {}).items():
        names = IndependentVariables.of(variables.model, key, "bounds").names
        for name in set(names) - set(variables.names):
            raise unknown_name(name, variables.names, "unknown in bounds=")
        places = [variables.names.index(name) for name in names]
        try:
            lower, upper = given
            low[places] = np.ravel(-np.inf if lower is None else lower)
            high[places] = np.ravel(np.inf if upper is None else upper)
            if not (np.where(variables.positive, np.maximum(low, 0), low) < high).all():
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"The bounds of {key!r} must be (low, high) with low < high, or None for no bound, not {given!r:.60}."
            ) from None
    return np.where(variables.positive, np.maximum(low, 0), low), high


@np.errstate(invalid="ignore")
def _scattered(own: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The model's own values, then by turns points around them and points all over the bounds."""
    levels = SobolLevels.of(0, len(own), _SCATTERED).at(np.arange(_SCATTERED))
    around = np.where(own == 0, 2 * levels - 1, own * _SPREAD ** (2 * levels - 1))
    anywhere = np.isfinite(high - low) & ((np.arange(_SCATTERED) % 2 == 1)[:, None] | (around < low) | (around > high))
    points = np.where(anywhere, low + (high - low) * levels, around)
    # What falls beyond a one-sided bound is reflected in it.
    points = np.where(points < low, 2 * low - points, np.where(points > high, 2 * high - points, points))
    points[0] = own
    return points


def distance(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """In relative terms."""
    return np.linalg.norm((points - centre) / sizes_of(centre), axis=1)
