"""The invariant sets found so far, and the test of whether a member has settled on one."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpop.analyses.basins.cloud import Cloud
from jaxpop.core.status import NOT_ATTRACTING, UNRESOLVED


class Sighting(NamedTuple):
    """Members seen a few times over a stretch of time. Arrays are (members, times, variables)."""

    states: np.ndarray
    depths: np.ndarray  # the logarithm of each variable's size, which does not underflow
    duration: float

    def take(self, chosen: np.ndarray) -> "Sighting":
        return Sighting(self.states[chosen], self.depths[chosen], self.duration)


class Description(NamedTuple):
    exponents: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray


@dataclass(frozen=True, eq=False)
class InvariantSet:
    kind: str
    cloud: Cloud
    radius: float  # within which a member is on it
    period: float = np.nan
    dwell: float = 0.0  # how long a member must stay
    strict: bool = False  # some states near it leave, so a member must also show that it is not about to
    description: Description | None = None  # None if the set is not attracting

    @property
    def periodic(self) -> bool:
        return self.kind in ("point", "cycle")

    @functools.cached_property
    def survives(self) -> np.ndarray:
        return np.abs(self.cloud.states).max(axis=0) > 1e-9 * self.cloud.scale

    @functools.cached_property
    def _least_spread(self) -> float:
        states = self.cloud.states
        draws = np.random.default_rng(0).integers(len(states), size=(256, 8))
        return 0.2 * float(np.quantile(self.cloud.spread(states[draws]), 0.25))

    def closeness(self, seen: Sighting) -> np.ndarray:
        """Each member's mean distance as a share of the radius; infinite unless it has settled here."""
        closeness = np.full(len(seen.states), np.inf)
        if seen.duration < self.dwell:
            return closeness
        radius = max(self.radius, 1e3 * float(np.finfo(seen.states.dtype).eps))
        near = np.flatnonzero(np.isfinite(self.cloud.distance(seen.states[:, -1], radius)))
        seen = seen.take(near)
        # A cycle may graze a saddle or an axis. To sit there is not to be on the cycle.
        settled = self.cloud.spread(seen.states) >= self._least_spread
        settled &= (seen.depths[:, -1, self.survives & self.cloud.space.proportional] > -np.inf).all(axis=1)
        if self.strict:
            # However rare it is, a variable that is growing will carry the member away.
            depths = seen.depths[:, :, ~self.survives]
            settled &= (depths[:, -1] <= depths[:, :-1].max(axis=1) + 2).all(axis=1)
            # One that is falling may yet recover, as long as anything is left of it.
            gone = 0.75 * np.log(np.finfo(seen.states.dtype).tiny)
            settled &= (seen.depths[:, -1, ~self.survives & self.cloud.space.proportional] < gone).all(axis=1)
        closeness[near[settled]] = self.cloud.distance(seen.states[settled], radius).mean(axis=1) / radius
        return closeness


@dataclass
class Catalogue:
    """Attractors are numbered in the order of their discovery, until the census ranks them."""

    attractors: list[InvariantSet] = field(default_factory=list)
    saddles: list[InvariantSet] = field(default_factory=list)  # every kind of set that is not attracting
    continuum: bool = False

    def __len__(self) -> int:
        return len(self.attractors) + len(self.saddles)

    def add(self, found: InvariantSet) -> None:
        (self.saddles if found.description is None else self.attractors).append(found)

    def label(self, seen: Sighting, periodic_only: bool = False) -> np.ndarray:
        labels = np.full(len(seen.states), UNRESOLVED, np.int32)
        # Points and cycles come first: they are known exactly, and may lie within the blur of a chaotic set.
        for periodic in (True,) if periodic_only else (True, False):
            waiting = np.flatnonzero(labels == UNRESOLVED)
            numbers = [number for number, known in enumerate(self.attractors) if known.periodic == periodic]
            if numbers and len(waiting):
                own = seen.take(waiting) if len(waiting) < len(labels) else seen
                sets = [self.attractors[number] for number in numbers]
                distances = np.array([known.closeness(own) * known.radius for known in sets])
                best, second = np.sort(np.vstack([distances, np.full(len(waiting), np.inf)]), axis=0)[:2]
                clear = 2 * best < second
                labels[waiting[clear]] = np.array(numbers)[distances.argmin(axis=0)[clear]]
        for saddle in self.saddles:
            waiting = np.flatnonzero(labels == UNRESOLVED)
            labels[waiting[np.isfinite(saddle.closeness(seen.take(waiting)))]] = NOT_ATTRACTING
        return labels

    def holds(self, states: np.ndarray, periodic: bool, share: float = 0.9) -> bool:
        """Whether a known set of this sort has this `share` of the states on it."""
        return any(
            known.periodic == periodic and np.isfinite(known.cloud.distance(states, known.radius)).mean() > share
            for known in (*self.attractors, *self.saddles)
        )

    def draws_in(self, states: np.ndarray) -> bool:
        """Whether a trajectory is close to a known torus or chaotic set, and getting closer."""
        for known in self.attractors:
            if not known.periodic:
                early, late = np.median(
                    known.cloud.distance(states[: len(states) // 8 * 8 : 4], 0.5).reshape(2, -1), axis=1
                )
                if late < 0.95 * early:
                    return True
        return False
