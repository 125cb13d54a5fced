"""The kinds of fate, and the table in which they are given."""

from typing import NamedTuple

import numpy as np

from jaxpop.integration.status import OUTCOME_NAMES, UNRESOLVED
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.solutions import Orbits
from jaxpop.orbits.space import Space

EXTINCTION, POINT, CYCLE, TORUS, CHAOS, HETEROCLINIC = range(6)
# A result of `regimes` lists them in this order, and programs may count on it, so new ones go last.
FATE_NAMES = {
    EXTINCTION: "extinction",
    POINT: "point",
    CYCLE: "cycle",
    TORUS: "torus",
    CHAOS: "chaos",
    **OUTCOME_NAMES,
    HETEROCLINIC: "heteroclinic",
}

# How much a trajectory's own motion shows.
SUSPECTED = 0  # it may be on its way to such a set, and more time will tell
UNTESTED = 1  # it is at the set, and only a perturbation test can tell whether that attracts
CONFIRMED = 2


class Summary(NamedTuple):
    """Of each variable over a stretch of time. Variables are on the last axis."""

    low: np.ndarray
    mean: np.ndarray
    high: np.ndarray

    @property
    def magnitude(self) -> np.ndarray:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def extent(self) -> np.ndarray:
        return self.high - self.low

    def take(self, rows: np.ndarray | int) -> "Summary":
        return Summary(*(part[rows] for part in self))


class Fates(NamedTuple):
    """One row per initial condition. What does not apply to a kind is NaN."""

    kind: np.ndarray  # one of FATE_NAMES
    evidence: np.ndarray
    state: np.ndarray  # on the set; for a forced model, at time 0
    period: np.ndarray  # 1 for a map's fixed point, NaN for a flow's equilibrium
    spectrum: np.ndarray  # as in `Orbits`, padded with NaN
    stability: np.ndarray  # of a point or cycle, by its spectrum: -1 stable, 0 marginal, 1 unstable
    distance: np.ndarray  # of the trajectory from that point or cycle
    exponent: np.ndarray  # the largest Lyapunov exponent
    summary: Summary
    size: np.ndarray  # of each variable there: the unit of distances
    extinct: np.ndarray  # populations that are absent there
    cut: np.ndarray  # variables that the rule has cut to exactly 0, and that are gone even if they could invade

    @classmethod
    def unresolved(cls, count: int, variables: int) -> "Fates":
        def blank(*shape: int, dtype: type = float) -> np.ndarray:
            return np.full((count, *shape), np.nan, dtype)

        return cls(
            kind=np.full(count, UNRESOLVED),
            evidence=np.full(count, SUSPECTED),
            state=blank(variables),
            period=blank(),
            spectrum=blank(variables, dtype=complex),
            stability=blank(),
            distance=blank(),
            exponent=blank(),
            summary=Summary(blank(variables), blank(variables), blank(variables)),
            size=blank(variables),
            extinct=np.zeros((count, variables), bool),
            cut=np.zeros((count, variables), bool),
        )

    @property
    def orbits(self) -> Orbits:
        """The points and cycles, stable or not. Their Jacobians are not kept."""
        periodic = np.isfinite(self.stability)
        return Orbits(periodic, self.state, self.period, np.empty((len(periodic), 0, 0)), self.spectrum)


class Findings(NamedTuple):
    """What one kind of examination found for some of the trajectories."""

    rows: np.ndarray
    fates: Fates


def absent(space: Space, magnitude: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Whether variables that stay within `magnitude` are as good as 0."""
    return magnitude <= np.where(space.proportional, thresholds.EXTINCT, thresholds.ROUND_OFF) * largest


def with_extinction(space: Space, kind: np.ndarray, extinct: np.ndarray) -> np.ndarray:
    """Extinction is for declared populations: x = 0 may be any other model's ordinary rest."""
    all_gone = space.positive.any() & (extinct == space.population).all(axis=-1)
    return np.where(all_gone & ((kind == POINT) | (kind == CYCLE)), EXTINCTION, kind)
