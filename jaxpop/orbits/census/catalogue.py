"""The invariant sets found so far, and which of them a member has settled on."""

from dataclasses import dataclass, field

import numpy as np

from jaxpop.integration.status import NOT_ATTRACTING, UNRESOLVED
from jaxpop.orbits.fates.invariant_set import InvariantSet
from jaxpop.orbits.fates.snapshots import Snapshots

_CLEARLY_NEARER = 2  # than the next attractor
_WITHIN_SIGHT = 0.5  # of a set's extent
_CLOSING_IN = 0.95  # the factor by which the distance falls between two halves of a trajectory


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

    def label(self, seen: Snapshots, periodic_only: bool = False) -> np.ndarray:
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
                clear = _CLEARLY_NEARER * best < second
                labels[waiting[clear]] = np.array(numbers)[distances.argmin(axis=0)[clear]]
        for saddle in self.saddles:
            waiting = np.flatnonzero(labels == UNRESOLVED)
            labels[waiting[np.isfinite(saddle.closeness(seen.take(waiting)))]] = NOT_ATTRACTING
        return labels

    def holds(self, states: np.ndarray) -> bool:
        """Whether most of the states lie on one known set."""
        return any(known.share_on_it(states) > 0.5 for known in (*self.attractors, *self.saddles))

    def draws_in(self, states: np.ndarray) -> bool:
        """Whether a trajectory is close to a known torus or chaotic set, and getting closer."""
        for known in self.attractors:
            if not known.periodic:
                early, late = np.median(known.cloud.distance(states, _WITHIN_SIGHT).reshape(2, -1), axis=1)
                if late < _CLOSING_IN * early:
                    return True
        return False
