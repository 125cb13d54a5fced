"""The invariant sets found so far, and which of them a member has settled on."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from jaxpop.execution.kernel import call
from jaxpop.integration.status import NOT_ATTRACTING, UNRESOLVED
from jaxpop.orbits.census.matching import Matcher, match
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.heteroclinic_sets import HeteroclinicSet
from jaxpop.orbits.fates.invariant_set import InvariantSet
from jaxpop.orbits.fates.snapshots import Snapshots
from jaxpop.orbits.fates.verdicts import CHAOS, POINT, TORUS
from jaxpop.orbits.space import Space

_CLEAR_OF_BLUR = 4  # radii, beyond which a member on its way to another attractor soon leaves a set's blur
_WITHIN_SIGHT = 0.5  # of a set's extent
_ON_A_SADDLE = 0.95  # of the states: an intermittent attractor spends most of its time near a saddle inside it
_CLOSING_IN = 0.95  # the factor by which the distance falls between two halves of a trajectory


@dataclass
class Catalogue:
    """Attractors are numbered in the order of their discovery, until the census ranks them."""

    space: Space
    logged: np.ndarray  # the variables that the time loop carries as logarithms
    sets: list[InvariantSet] = field(default_factory=list)
    continuum: bool = False
    numbers: list[int] | None = None  # the attractors' labels, if they are not 0, 1, 2 and so on
    attractors: list[InvariantSet] = field(init=False)
    saddles: list[InvariantSet] = field(init=False)  # every kind of set that is not attracting
    _matchers: dict[np.dtype, Matcher] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.attractors = [known for known in self.sets if known.description is not None]
        self.saddles = [known for known in self.sets if known.description is None]

    def __len__(self) -> int:
        return len(self.sets)

    def add(self, found: InvariantSet) -> None:
        self.sets.append(found)
        (self.saddles if found.description is None else self.attractors).append(found)
        self._matchers = {}

    def frozen(self, tolerance: float | None) -> "Catalogue":
        """A copy that later finds do not change. With a `tolerance`, that is the radius of every attractor."""
        if tolerance is None:
            copy = dataclasses.replace(self, sets=list(self.sets))
            copy._matchers = dict(self._matchers)
            return copy
        sets = [s if s.description is None else dataclasses.replace(s, radius=tolerance) for s in self.sets]
        return dataclasses.replace(self, sets=sets)

    def matcher(self, dtype: np.dtype) -> Matcher:
        """The sets as a kernel reads them, in their order here, for members that are run in this precision."""
        if dtype not in self._matchers:
            size = len(self.logged)
            # A table needs a row, though no member is matched to this one.
            unused = InvariantSet(POINT, Cloud(self.space, np.zeros((1, size)), np.ones(size)), 0, np.zeros(size, bool))
            sets = self.sets or [unused]
            numbers = iter(self.numbers or range(len(sets)))
            labels = [NOT_ATTRACTING if known.description is None else next(numbers) for known in sets]
            self._matchers[dtype] = Matcher.of(sets, labels, self.space, self.logged, dtype)
        return self._matchers[dtype]

    @property
    def heteroclinic(self) -> dict[int, HeteroclinicSet]:
        """The heteroclinic cycles among the attractors, by their numbers."""
        return {number: known for number, known in enumerate(self.attractors) if isinstance(known, HeteroclinicSet)}

    @property
    def lone_dwell(self) -> float:
        """How long a member must stay on a torus or chaos; 0 if there is none, or if an attractor may hide in one."""
        blurred = [known for known in self.attractors if known.kind in (TORUS, CHAOS)]
        pairs = ((known, other) for known in blurred for other in self.attractors if other is not known)
        if any(known.cloud.may_meet(other.cloud, _CLEAR_OF_BLUR * known.radius) for known, other in pairs):
            return 0.0
        return max((known.dwell for known in blurred), default=0.0)

    def label(self, seen: Snapshots) -> np.ndarray:
        """The set that each member has settled on, for members that the host holds. Call it inside a scope."""
        if not (len(self) and len(seen.states)):
            return np.full(len(seen.states), UNRESOLVED, np.int32)
        coordinates = np.where(self.logged, seen.depths, seen.states)
        shared = (np.array([0, len(self)], np.int64), np.zeros(len(self.logged)), self.matcher(coordinates.dtype))
        labels = call(match, (coordinates, seen.duration), shared).label.astype(np.int32)
        first = self.heteroclinic_labels(seen)
        return np.where(first == UNRESOLVED, labels, first)

    def heteroclinic_labels(self, seen: Snapshots) -> np.ndarray:
        """The heteroclinic cycle that each member has settled on.

        These take precedence over all other sets, since round-off may carry a member from such a cycle to any.
        """
        cycles = self.heteroclinic
        if not cycles:
            return np.full(len(seen.states), UNRESOLVED, np.int32)
        distances = np.array([*(known.closeness(seen) for known in cycles.values()), np.full(len(seen.states), np.inf)])
        best, second = np.sort(distances, axis=0)[:2]
        nearest = np.array([*cycles, UNRESOLVED], np.int32)[distances.argmin(axis=0)]
        return np.where(thresholds.CLEARLY_NEARER * best < second, nearest, UNRESOLVED)

    def holds(self, states: np.ndarray) -> bool:
        """Whether most of the states lie on one known set."""
        on_attractor = any(known.share_on_it(states) > 0.5 for known in self.attractors)
        return on_attractor or any(known.share_on_it(states) > _ON_A_SADDLE for known in self.saddles)

    def draws_in(self, states: np.ndarray) -> bool:
        """Whether a trajectory is close to a known torus or chaotic set, and getting closer."""
        for known in self.attractors:
            if not known.periodic:
                early, late = np.median(known.cloud.distance(states, _WITHIN_SIGHT).reshape(2, -1), axis=1)
                if late < _CLOSING_IN * early:
                    return True
        return False
