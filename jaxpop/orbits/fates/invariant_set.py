"""A set that has been tested, and what it demands of a member that has settled on it."""

import enum
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.thresholds import LARGEST_PUSH, LEAST_SPREAD, LINEAR_PACE
from jaxpop.orbits.fates.verdicts import CYCLE, POINT, Summary, absent

LOOKS = 8  # at a member, all of which must find it on the set
LEAST_RADIUS = 1e3  # in units of a float's last digit

_SPREAD_DRAWS = 256  # random sets of looks at a set itself, whose spread a member's is compared with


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
    def least_spread(self) -> float:
        """The range that the looks at a member must cover in some variable, or it is only sitting beside the set."""
        states = self.cloud.states
        if len(states) == 1:
            return 0.0
        draws = np.random.default_rng(0).integers(len(states), size=(_SPREAD_DRAWS, LOOKS))
        return LEAST_SPREAD * float(np.quantile(self.cloud.spread(states[draws]), 0.25))

    def holds(self, states: np.ndarray) -> np.ndarray:
        return np.isfinite(self.cloud.distance(states, self.radius)) & ~states[:, self.cut].any(axis=1)

    def share_on_it(self, states: np.ndarray) -> float:
        return float(self.holds(states).mean())

    def reach(self, dtype: np.dtype) -> float:
        """The distance beyond which no member has settled on it."""
        return self.radius_in(dtype)

    def radius_in(self, dtype: np.dtype) -> float:
        """The radius, but no less than floats of this type can resolve."""
        return max(self.radius, LEAST_RADIUS * float(np.finfo(dtype).eps))

    @property
    def approach_rate(self) -> float:
        """A member that closes in faster than this negative rate has settled, even beyond the radius. 0 is never."""
        return 0.0


@dataclass(frozen=True, eq=False)
class UntestedPoint(InvariantSet):
    """A stable equilibrium whose radius was not measured. A member beyond it must close in as the eigenvalues say."""

    def reach(self, dtype: np.dtype) -> float:
        return max(super().reach(dtype), LARGEST_PUSH / 2)

    @property
    def approach_rate(self) -> float:
        assert self.description is not None
        return LINEAR_PACE * float(self.description.exponents[0])
