"""What a result says of each attractor: its share, its kind, its extent and how well it is resolved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from jaxpop.analyses.statistics.intervals import share_interval
from jaxpop.execution.fields import described
from jaxpop.orbits.fates.cloud import evenly_taken
from jaxpop.orbits.fates.heteroclinic_sets import HeteroclinicSet
from jaxpop.orbits.fates.invariant_set import LEAST_RADIUS, Description, InvariantSet
from jaxpop.orbits.fates.scales import MOST_EXPONENTS
from jaxpop.orbits.fates.verdicts import FATE_NAMES
from jaxpop.systems.model import Model

POINTS = 512  # on each attractor in a result: enough to draw it
MOST_NUMBERS = 2**21  # in `points`, beyond which equilibria are repeated less often

_CLOSE_CALL = 2  # tolerances apart, within which a state can be near two attractors at once
_SEPARATION_POINTS = 64  # from which a distance is measured; a median needs few


def description_of(attractor: InvariantSet) -> Description:
    assert attractor.description is not None, "only a set that is not attracting has none"
    return attractor.description


@dataclass(frozen=True)
class Attractors:
    """Some attractors of a model. A `tolerance` is the caller's, and stands in for the radius of each."""

    model: Model
    sets: Sequence[InvariantSet]
    tolerance: float | None

    def variables(
        self, counts: np.ndarray, total: int, invasion: np.ndarray, separations: np.ndarray
    ) -> dict[str, xr.Variable]:
        """The variables over `attractor`, if these `counts` of a `total` of starts end on each."""
        low, high = share_interval(counts, total)
        tolerances = [self.tolerance or known.radius for known in self.sets]
        return {
            "fraction": self._each(counts / total, "the share of all members that end on it"),
            "fraction_low": self._each(low, "the lower end of the fraction's 95% interval"),
            "fraction_high": self._each(high, "the upper end of the fraction's 95% interval"),
            **self._dynamics(),
            **self._by_variable(invasion),
            "tolerance": self._each(tolerances, "how near a member had to stay, in units of its extent"),
            "separation": self._each(separations, "the distance to the nearest other attractor, in tolerances"),
            **self._saddles(),
        }

    def _each(
        self, rows: Sequence[object] | np.ndarray, about: str, dtype: DTypeLike = float, **dims: int
    ) -> xr.Variable:
        return described(("attractor", *dims), np.array(rows, dtype).reshape(len(self.sets), *dims.values()), about)

    def _dynamics(self) -> dict[str, xr.Variable]:
        sets = self.sets
        exponents = [description_of(known).exponents for known in sets]
        indices = min(self.model.dimension, MOST_EXPONENTS)
        kinds = [FATE_NAMES[known.kind] for known in sets]
        return {
            "kind": self._each(kinds, "point, cycle, torus, chaos or heteroclinic", object),
            "period": self._each([known.period for known in sets], "in steps or time units; NaN if it has none"),
            "lyapunov": self._each([spectrum[0] for spectrum in exponents], "the largest Lyapunov exponent"),
            "exponents": self._each(exponents, "Lyapunov exponents", index=indices),
        }

    def _by_variable(self, invasion: np.ndarray) -> dict[str, xr.Variable]:
        sets = self.sets
        size = self.model.layout.size
        summaries = [description_of(known).summary for known in sets]
        survives = [known.survives for known in sets]
        count = int(np.clip(MOST_NUMBERS // max(len(sets) * size, 1), 1, POINTS))
        count = max([count, *(min(len(known.cloud.states), POINTS) for known in sets)])
        points = [evenly_taken(known.cloud.states, count) for known in sets]
        return {
            "min": self._each([summary.low for summary in summaries], "the least value on it", variable=size),
            "max": self._each([summary.high for summary in summaries], "the greatest value on it", variable=size),
            "mean": self._each([summary.mean for summary in summaries], "the time average on it", variable=size),
            "survives": self._each(survives, "whether the variable is ever other than 0", bool, variable=size),
            "invasion_rate": self._each(
                invasion, "the growth rate of an absent population, if it were rare", variable=size
            ),
            "points": self._each(points, "states on it; repeated if it has few", point=count, variable=size),
        }

    def _saddles(self) -> dict[str, xr.Variable]:
        cycles = {n: known.saddles for n, known in enumerate(self.sets) if isinstance(known, HeteroclinicSet)}
        if not cycles:
            return {}
        most = max(map(len, cycles.values()))
        size = self.model.layout.size
        saddles = np.full((len(self.sets), most, size), np.nan)
        for number, states in cycles.items():
            saddles[number, : len(states)] = states
        about = "of a heteroclinic cycle, in the order of its visits"
        return {"saddles": self._each(saddles, about, saddle=most, variable=size)}

    def separations(self, places: np.ndarray | None = None) -> np.ndarray:
        """From each to the nearest other, in tolerances. With `places`, only those at the same place count."""
        sets = self.sets
        samples = [evenly_taken(a.cloud.states, min(len(a.cloud.states), _SEPARATION_POINTS)) for a in sets]
        single = np.array([len(states) == 1 for states in samples], bool)
        firsts = np.array([states[0] for states in samples])
        separations = np.full(len(sets), np.inf)
        groups = np.zeros(len(sets), int) if places is None else places
        order = np.argsort(groups, kind="stable")
        for together in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            for number in together if len(together) > 1 else ():
                known, others = sets[number], together[together != number]
                medians = [np.median(known.cloud.distance(samples[n])) for n in others[~single[others]]]
                nearest = np.append(known.cloud.distance(firsts[others[single[others]]]), medians).min()
                separations[number] = nearest / (self.tolerance or known.radius)
        return separations


def doubts_about(
    sets: Sequence[InvariantSet], separations: np.ndarray, tolerance: float | None, dtype: np.dtype
) -> list[str]:
    """Those that the attractors of one set of parameters raise by themselves."""
    doubts = []
    if len(close := np.flatnonzero(separations < _CLOSE_CALL)):
        others = f" So do {len(close) - 1:,} more: see separation." * (len(close) > 1)
        doubts.append(
            f"Attractor {close[0]} lies within two tolerances of another, so telling them apart was a close "
            f"call.{others}"
        )
    if len(wedges := np.flatnonzero([known.strict for known in sets])):
        doubts.append(
            f"Attractor {wedges[0]} draws in nearby starts although the rule's derivative there repels, as at a "
            "kink or a guarded ratio. Its exponents, its invasion rates and its resilience mean little."
        )
    # A member in float32 is matched within that precision's own least radius, whatever the set's.
    coarsest = LEAST_RADIUS * np.finfo(np.float32).eps
    if dtype == np.float32 and any((tolerance or known.reach(np.dtype(float))) < coarsest for known in sets):
        doubts.append("float32 is too coarse for the smallest basin here. Check the result in float64.")
    return doubts
