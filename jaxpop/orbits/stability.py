"""The verdict on a solution's eigenvalues or multipliers, and the choice of one copy of each solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.execution.fields import Field
from jaxpop.execution.groups import leaders
from jaxpop.orbits.solutions import cycle_noise
from jaxpop.systems.model import Model

_CONTINUUM = 8  # this many different degenerate solutions are taken to be samples of a continuum

_EIGENVALUE_ERROR = 1e-10  # relative: the state is known to 1e-11, and a Jacobian's eigenvalues lose a digit
_MULTIPLIER_ERRORS = (1e-7, 1e-2)  # the least, which is that of a double root; and the most worth allowing for
_ERROR_PER_NOISE = 10  # of a multiplier, per error of the cycle's closing
_ROUND_OFF = 1e-15  # of the largest multiplier

STABILITY_FIELDS = {
    "stable": ("whether every direction contracts", bool),
    "neutral": ("whether some direction neither grows nor contracts, so that the linear test is silent on it", bool),
    "unstable_directions": ("how many directions grow; -1 for padding", np.int64),
}
GROUP_FIELDS = {
    "found": Field("how many were found", dtype=np.int64),
    "continuum": Field(f"whether there is a continuum of them, of which {_CONTINUUM} are listed", dtype=bool),
}


class Stability(NamedTuple):
    stable: np.ndarray
    neutral: np.ndarray
    unstable_directions: np.ndarray
    neutral_directions: np.ndarray
    degenerate: np.ndarray  # the equations are singular there

    @classmethod
    def of(cls, spectrum: np.ndarray, multipliers: bool, margin: float | np.ndarray) -> "Stability":
        """`margin` is the error of the eigenvalues or multipliers."""
        rates = growth_rates(spectrum, multipliers)
        return cls(
            np.asarray((rates < -margin).all(axis=1)),
            (np.abs(rates) <= margin).any(axis=1),
            (rates > margin).sum(axis=1),
            (np.abs(rates) <= margin).sum(axis=1),
            (np.abs(spectrum - multipliers) <= margin).any(axis=1),
        )


def spectral_radius(spectrum: np.ndarray) -> np.ndarray:
    """Without the infinite eigenvalues across a switch or a total."""
    return np.where(np.isinf(spectrum), 0, np.abs(spectrum)).max(axis=1, initial=0)


def eigenvalue_error(spectrum: np.ndarray, is_map: bool) -> np.ndarray:
    """Of the eigenvalues at each equilibrium, as a column."""
    radius = spectral_radius(spectrum)[:, None]
    return _EIGENVALUE_ERROR * (np.ones_like(radius) if is_map else radius)


def multiplier_error(model: Model, spectrum: np.ndarray) -> np.ndarray:
    """Of the Floquet multipliers of each cycle, as a column."""
    largest = np.abs(spectrum).max(axis=1, keepdims=True, initial=0)
    return np.clip(_ERROR_PER_NOISE * cycle_noise(model) + _ROUND_OFF * largest, *_MULTIPLIER_ERRORS)


def growth_rates(spectrum: np.ndarray, multipliers: bool) -> np.ndarray:
    """Positive for a direction that grows, negative for one that contracts."""
    return np.abs(spectrum) - 1 if multipliers else spectrum.real


def stability_fields(dimension: str) -> dict[str, Field]:
    return {name: Field(text, (dimension,), dtype) for name, (text, dtype) in STABILITY_FIELDS.items()}


def one_of_each(
    group: np.ndarray, count: int, degenerate: np.ndarray, same: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, and for each of the `count` groups whether it holds a continuum."""
    singular = np.flatnonzero(degenerate)
    heads = leaders(group, singular, same, _CONTINUUM)
    continuum = np.bincount(group[singular[heads < 0]], minlength=count) > 0
    # Degenerate ones go first, and so absorb their imprecise copies that passed for regular.
    rows = np.concatenate([np.unique(heads[heads >= 0]), np.flatnonzero(~degenerate)])
    return np.unique(leaders(group, rows, same)), continuum
