"""Arithmetic on the adaptive-competition models: their embedding, equilibria and loops. Arrays in, arrays out."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.systems.entries import as_numbers

_Density = TypeVar("_Density", float, np.ndarray)


def adaptive_contacts(N: ArrayLike) -> np.ndarray:
    """N_i N_j for each pair i < j: the memories `a` of `adaptive_competition` at rest.

    Args:
        N: the densities, with species on the last axis.

    Returns:
        The products, with pairs on the last axis in the order of `np.triu_indices(n, 1)`.

    Example:
        >>> adaptive_contacts([1, 2, 3]).tolist()
        [2.0, 3.0, 6.0]
    """
    densities = np.atleast_1d(as_numbers("N", N))
    i, j = np.triu_indices(densities.shape[-1], 1)
    return densities[..., i] * densities[..., j]


def adaptive_lift(reduced: ArrayLike, n: int = 4, species: int = 1) -> dict[str, np.ndarray]:
    """The state {"N", "a"} of `adaptive_competition` that a state of a reduced model stands for.

    Args:
        reduced: (X1, X2, Xh, a12, a1h, a2h, ahh) or, for identical species, (X, H, a, g), on the last axis.
        n: the number of species.
        species: the index in N of the one that plays X2, from 1 up, or X, from 0 up. Each gives a copy.

    Returns:
        "N" and "a", ready for `model.replace` or `jp.table`. Any leading axes of `reduced` are kept.

    Example:
        >>> adaptive_lift([1, 2, 3, 2, 3, 6, 9], species=2)["N"].tolist()
        [1.0, 3.0, 2.0, 3.0]
    """
    values = as_numbers("reduced", reduced)
    if values.shape[-1:] not in ((4,), (7,)):
        raise InputError(f"reduced needs 7 or 4 variables on its last axis, but has shape {values.shape}.")
    differentiated = values.shape[-1] == 7
    n = whole_number("n", n, 2 + differentiated)
    species = whole_number("species", species, int(differentiated))
    if species >= n:
        raise InputError(f"species is an index into N, and must be below n = {n}, not {species}.")
    # Each species has a role, which is its density's column. `pairs` has the column of two roles' memory.
    if differentiated:
        roles = np.array([0, *[2] * (n - 1)])
        pairs = np.array([[0, 3, 4], [3, 0, 5], [4, 5, 6]])
    else:
        roles = np.ones(n, int)
        pairs = np.array([[0, 2], [2, 3]])
    roles[species] = int(differentiated)
    i, j = np.triu_indices(n, 1)
    return {"N": values[..., roles], "a": values[..., pairs[roles[i], roles[j]]]}


def _roots(function: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> list[float]:
    """The rising roots of a smooth function. Its turning points are refined, so that a close pair is not missed."""
    from scipy.optimize import brentq, minimize_scalar

    knots = np.geomspace(low, high, 600)
    slopes = np.sign(np.diff(function(knots)))
    turns = []
    for i in np.flatnonzero(slopes[:-1] * slopes[1:] < 0):
        bounds = (knots[i], knots[i + 2])
        options = {"xatol": 1e-12 * knots[i]}
        turns.append(minimize_scalar(lambda x, up: -up * function(x), None, bounds, (slopes[i],), options=options).x)
    knots = np.sort([*knots, *turns])
    changes = np.flatnonzero(np.diff(function(knots) > 0))
    return [brentq(function, knots[i], knots[i + 1], xtol=1e-300) for i in changes]


def adaptive_equilibria(
    *, n: int = 4, c: float = 0.35, c1: float = 0.01, r1: float = 0.2
) -> dict[str, dict[str, float]]:
    """The interior equilibria of `adaptive_competition_reduced` that exist, by the paper's names.

    S, S* and R have X2 = Xh, and X1 falls in that order; a lone one is S if X1 dominates, and R otherwise. In B
    and B*, X2 dominates, more so in B; each has n - 1 copies in the full model. None depends on T.

    Args:
        n: the number of species, at least 3.
        c: the crowding of every species but the first.
        c1: the crowding of the first species.
        r1: the growth rate of the first species.

    Returns:
        Each name's state, ready for `model.replace`.

    Example:
        >>> round(adaptive_equilibria()["B"]["X2"], 6)
        2.537827
    """
    n = whole_number("n", n, 3)
    c = positive_number("c", c)
    c1 = positive_number("c1", c1)
    r1 = positive_number("r1", r1)

    def first(X2: _Density, Xh: _Density) -> _Density:
        return r1 / (r1 * c1 + X2**2 + (n - 2) * Xh**2)

    def second(Xh: _Density) -> _Density:
        # Unequal X2 and Xh are two roots of one cubic, whose coefficients give X2 Xh (X2 + Xh) = 1.
        return (np.sqrt(Xh**2 + 4 / Xh) - Xh) / 2

    least = 1e-3 * min(c, c1, 1) ** 2 / max(c, 1)
    equal = _roots(lambda X: 1 - c * X - X * first(X, X) ** 2 - (n - 2) * X**3, least, 2 / c)
    unequal = _roots(lambda h: h * second(h) - c - first(second(h), h) ** 2 - (n - 3) * h**2, least, 0.5 ** (1 / 3))
    lone_R = len(equal) == 1 and first(equal[0], equal[0]) <= equal[0] * (1 + 1e-9)
    densities = itertools.chain(
        zip(("R",) if lone_R else ("S", "S*", "R"), ((X, X) for X in equal)),
        zip(("B", "B*"), ((float(second(Xh)), Xh) for Xh in unequal)),
    )
    states = {}
    for name, (X2, Xh) in densities:
        X1 = first(X2, Xh)
        states[name] = {"X1": X1, "X2": X2, "Xh": Xh, "a12": X1 * X2, "a1h": X1 * Xh, "a2h": X2 * Xh, "ahh": Xh**2}
    return states


def adaptive_loops(X2: ArrayLike, level: float = 1.0) -> np.ndarray:
    """The loops round B in each complete burst: the maxima of X2 between two downward crossings of `level`.

    Args:
        X2: one finely sampled trajectory. A spacing of 1 time unit is enough for the paper's values.
        level: the density below which X2 falls between bursts.

    Returns:
        The number of loops in each burst. A cycle of order m gives m, m, m, ...

    Example:
        >>> adaptive_loops([2, 0, 2, 1.5, 2, 0, 2, 0]).tolist()
        [2, 1]
    """
    values = as_numbers("X2", X2)
    if values.ndim != 1:
        raise InputError(f"X2 must be one trajectory, but has shape {values.shape}. Select one member and variable.")
    level = positive_number("level", level)
    peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    crossings = 1 + np.flatnonzero((values[:-1] >= level) & (values[1:] < level))
    return np.diff(np.searchsorted(peaks, crossings))
