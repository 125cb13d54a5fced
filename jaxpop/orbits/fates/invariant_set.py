"""A set that has been tested, and whether a member has settled on it."""

import enum
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.snapshots import Snapshots
from jaxpop.orbits.fates.thresholds import DEEP, LARGEST_PUSH
from jaxpop.orbits.fates.verdicts import CYCLE, POINT, Summary, absent

LOOKS = 8  # at a member, all of which must find it on the set
LEAST_RADIUS = 1e3  # in units of a float's last digit

_LINEAR_PACE = 0.5  # of the slowest eigenvalue, at which a member must be closing in
_SPREAD_DRAWS = 256
_LEAST_SPREAD = 0.2  # of what three in four sets of looks at the set itself exceed


class NoSet(enum.Enum):
    """What a perturbation test found instead of a set."""

    CONTINUUM = "the orbit is one of a continuum"
    UNCLEAR = "more time may tell"


class Description(NamedTuple):
    exponents: np.ndarray
    summary: Summary


@dataclass(frozen=True, eq=False)
class InvariantSet:
    kind: int
    cloud: Cloud
    radius: float  # within which a member is on it
    cut: np.ndarray  # the variables that the rule has cut to exactly 0
    period: float = np.nan
    dwell: float = 0.0  # how long a member must stay
    strict: bool = False  # some states near it leave, so a member must also show that it is not about to
    singular: bool = False  # the rule is 0/0 on it
    description: Description | None = None  # None if the set is not attracting

    @property
    def periodic(self) -> bool:
        return self.kind in (POINT, CYCLE)

    @functools.cached_property
    def survives(self) -> np.ndarray:
        return ~absent(self.cloud.space, np.abs(self.cloud.states).max(axis=0), self.cloud.scale)

    @functools.cached_property
    def _least_spread(self) -> float:
        states = self.cloud.states
        if len(states) == 1:
            return 0.0
        draws = np.random.default_rng(0).integers(len(states), size=(_SPREAD_DRAWS, LOOKS))
        return _LEAST_SPREAD * float(np.quantile(self.cloud.spread(states[draws]), 0.25))

    def holds(self, states: np.ndarray) -> np.ndarray:
        return np.isfinite(self.cloud.distance(states, self.radius)) & ~states[:, self.cut].any(axis=1)

    def share_on_it(self, states: np.ndarray) -> float:
        return float(self.holds(states).mean())

    def reach(self, dtype: np.dtype) -> float:
        """The distance beyond which no member has settled on it."""
        return self._radius_in(dtype)

    def _radius_in(self, dtype: np.dtype) -> float:
        return max(self.radius, LEAST_RADIUS * float(np.finfo(dtype).eps))

    def closeness(self, seen: Snapshots) -> np.ndarray:
        """Each member's mean distance as a share of the radius; infinite unless it has settled here."""
        closeness = np.full(len(seen.states), np.inf)
        radius = self._radius_in(seen.states.dtype)
        last = self.cloud.distance(seen.states[:, -1], radius)
        rows = np.flatnonzero(np.isfinite(last) & (seen.duration >= self.dwell))
        seen = seen.take(rows)
        proportional = self.cloud.space.proportional
        # A cycle may graze a saddle or an axis. To sit there is not to be on the cycle.
        settled = self.cloud.spread(seen.states) >= self._least_spread
        settled &= (seen.depths[:, -1, self.survives & proportional] > -np.inf).all(axis=1)
        settled &= ~seen.states[:, :, self.cut].any(axis=(1, 2))
        if self.strict:
            settled &= seen.stay_absent(~self.survives, proportional)
        if self.singular:
            settled &= seen.stay_absent(~self.survives, self.cloud.space.population, DEEP)
        total = np.where(settled, last[rows], np.inf)
        for states in seen.states.swapaxes(0, 1)[:-1]:  # the earliest first, which rules out most
            left = np.isfinite(total)
            if not left.any():
                break
            total[left] += self.cloud.distance(states[left], radius)
        closeness[rows] = total / (seen.states.shape[1] * radius)
        return closeness


@dataclass(frozen=True, eq=False)
class UntestedPoint(InvariantSet):
    """A stable equilibrium whose radius was not measured. A member beyond it must close in as the eigenvalues say."""

    def reach(self, dtype: np.dtype) -> float:
        return max(super().reach(dtype), LARGEST_PUSH / 2)

    @np.errstate(invalid="ignore")
    def closeness(self, seen: Snapshots) -> np.ndarray:
        assert self.description is not None
        distance = self.cloud.distance(seen.states, self.reach(seen.states.dtype))
        predicted = distance[:, 0] * np.exp(_LINEAR_PACE * self.description.exponents[0] * seen.duration)
        closing = (np.diff(distance) <= 0).all(axis=1) & (distance[:, -1] < predicted) & (predicted < np.inf)
        # An invader with a threshold just above 0 would hardly show in the distance.
        change = seen.depths[:, -1] - seen.depths[:, 0]
        closing &= ~(change[:, ~self.survives & self.cloud.space.proportional] > 0).any(axis=1)
        closing &= ~seen.states[:, :, self.cut].any(axis=(1, 2))
        return np.minimum(super().closeness(seen), np.where(closing, distance.mean(axis=1) / self.radius, np.inf))
