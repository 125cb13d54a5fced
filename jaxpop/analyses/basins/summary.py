"""Rank the attractors that a census found, and put what is known of them in a Dataset."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.analyses.statistics.intervals import share_interval
from jaxpop.execution.fields import describe_codes
from jaxpop.integration.status import NOT_ATTRACTING, OUTCOME_NAMES, SOLVER_FAILED, UNRESOLVED
from jaxpop.orbits.census.census import Census
from jaxpop.orbits.fates.invariant_set import LEAST_RADIUS, InvariantSet
from jaxpop.orbits.fates.scales import MOST_EXPONENTS
from jaxpop.orbits.fates.verdicts import FATE_NAMES

POINTS = 512
LABELS = f"0, 1, ... an attractor; {describe_codes(OUTCOME_NAMES)}"
VARIABLES = (
    *("label", "fraction", "fraction_low", "fraction_high", "kind", "period", "lyapunov", "exponents", "min", "max"),
    *("mean", "survives", "points", "point", "tolerance", "separation", "outcome", "outcome_fraction", "continuum"),
    *("missed_fraction", "feature", "features"),
)


def count_labels(labels: np.ndarray) -> dict[int, int]:
    counts = np.bincount(labels.ravel() - NOT_ATTRACTING)
    return {int(code) + NOT_ATTRACTING: int(counts[code]) for code in np.flatnonzero(counts)}


class Ranking:
    """The attractors that members went to, by falling count. Those with equal `features` count as one."""

    def __init__(self, census: Census, counts: Mapping[int, int], features: np.ndarray | None = None) -> None:
        self.census = census
        self.total = sum(counts.values())
        found = census.catalogue.attractors
        self.outcomes = np.array([counts.get(code, 0) for code in OUTCOME_NAMES])
        groups: list[list[int]] = []
        for number in sorted((n for n in counts if n >= 0), key=lambda n: (-counts[n], n)):
            group = next((g for g in groups if features is not None and _same(features, g[0], number)), None)
            groups.append([number]) if group is None else group.append(number)
        self.groups = sorted(groups, key=lambda group: -sum(counts[n] for n in group))
        self.counts = np.array([sum(counts[n] for n in group) for group in self.groups], np.int64)
        self.attractors = [found[group[0]] for group in self.groups]
        self.features = None if features is None else features[[group[0] for group in self.groups]]
        self._table = np.concatenate([np.full(len(found), UNRESOLVED), np.arange(NOT_ATTRACTING, 0)]).astype(np.int32)
        for rank, group in enumerate(self.groups):
            self._table[group] = rank

    def relabel(self, labels: np.ndarray) -> np.ndarray:
        """From the catalogue's numbering to the final one."""
        return self._table[labels]

    def outcome_fraction(self, code: int) -> float:
        return float(self.outcomes[list(OUTCOME_NAMES).index(code)] / self.total)

    def dataset(self, random: bool) -> xr.Dataset:
        """Everything but the labels. `random` says whether the starts are independent draws."""
        sets = self.attractors
        model = self.census.model
        tolerance = self.census.limits.tolerance
        size = model.layout.size
        indices = min(size, MOST_EXPONENTS)

        def each(
            value: Callable[[Any], Any], about: str, dims: Mapping[str, int] | None = None, dtype: Any = float
        ) -> Any:
            values = np.array([value(known) for known in sets], dtype).reshape(len(sets), *(dims or {}).values())
            return ("attractor", *(dims or {})), values, {"description": about}

        def column(values: np.ndarray, about: str) -> Any:
            return "attractor", values, {"description": about}

        low, high = share_interval(self.counts, self.total)
        unknown = self.outcomes[[list(OUTCOME_NAMES).index(code) for code in (UNRESOLVED, SOLVER_FAILED)]].sum()
        missed = share_interval(unknown, self.total, 0.05)[1] if random else np.nan
        by_variable = {"variable": size}
        variables = {
            "fraction": column(self.counts / self.total, "the share of all members that end on it"),
            "fraction_low": column(low, "the lower end of the fraction's 95% interval"),
            "fraction_high": column(high, "the upper end of the fraction's 95% interval"),
            "kind": each(lambda a: FATE_NAMES[a.kind], "point, cycle, torus or chaos", dtype=object),
            "period": each(lambda a: a.period, "in steps or time units; NaN if it has none"),
            "lyapunov": each(lambda a: a.description.exponents[0], "the largest Lyapunov exponent"),
            "exponents": each(lambda a: a.description.exponents, "Lyapunov exponents", {"index": indices}),
            "min": each(lambda a: a.description.summary.low, "the least value on it", by_variable),
            "max": each(lambda a: a.description.summary.high, "the greatest value on it", by_variable),
            "mean": each(lambda a: a.description.summary.mean, "the time average on it", by_variable),
            "survives": each(lambda a: a.survives, "whether the variable is ever other than 0", by_variable, bool),
            "points": each(_sample, "states on it; repeated if it has few", {"point": POINTS, **by_variable}),
            "tolerance": each(lambda a: tolerance or a.radius, "how near a member had to stay, in units of its extent"),
            "separation": each(self._separation, "the distance to the nearest other attractor, in tolerances"),
            "outcome_fraction": (
                "outcome",
                self.outcomes / self.total,
                {"description": "the share with each negative label"},
            ),
            "continuum": ((), self.census.catalogue.continuum, {"description": "whether neutral orbits were found"}),
            "missed_fraction": ((), float(missed), {"description": "a larger basin is missed with a chance under 5%"}),
        }
        if self.features is not None:
            variables["features"] = (("attractor", "feature"), self.features, {"description": "their time averages"})
        coords = {
            "attractor": np.arange(len(sets)),
            "variable": list(model.layout.variables),
            "index": np.arange(indices),
            "outcome": list(OUTCOME_NAMES),
        }
        result = xr.Dataset(variables, coords)
        result.attrs["notes"] = json.dumps(self._notes(result))
        return result

    def _separation(self, known: InvariantSet) -> float:
        others = [
            np.median(known.cloud.distance(_sample(other)[::8])) for other in self.attractors if other is not known
        ]
        return min(others, default=np.inf) / (self.census.limits.tolerance or known.radius)

    def _notes(self, result: xr.Dataset) -> list[str]:
        census = self.census
        notes = []
        if census.catalogue.continuum:
            notes.append(
                "The model has a continuum of neutral orbits or equilibria, which are no attractors: where a start "
                "ends depends smoothly on where it began. Such starts have label -5. If a total is conserved, "
                "eliminate one variable to see the attractors at one value of it."
            )
        if share := self.outcome_fraction(UNRESOLVED):
            notes.append(
                f"{share:.3%} of the starts had not settled by t = {census.schedule.ends[census.rounds - 1]:.3g}, and "
                "are unresolved (-3). Give a longer time=. If a variable grows for ever, list it in angles= or give "
                "escape=."
            )
        if share := self.outcome_fraction(SOLVER_FAILED):
            notes.append(
                f"The solver failed on {share:.3%} of the starts (-4). The rule may be stiff, or not defined there."
            )
        for number in np.flatnonzero(result["separation"].values < 2):
            notes.append(
                f"Attractor {number} lies within two tolerances of another, so telling them apart was a close call."
            )
        if census.runner.dtype == np.float32 and (result["tolerance"] < LEAST_RADIUS * np.finfo(np.float32).eps).any():
            notes.append("float32 is too coarse for the smallest basin here. Check the result in float64.")
        return notes


def _same(features: np.ndarray, first: int, second: int) -> bool:
    return bool((np.abs(features[first] - features[second]) <= 0.01 * np.abs(features).max(axis=0) + 1e-300).all())


def _sample(known: InvariantSet) -> np.ndarray:
    states = known.cloud.states
    return states[np.arange(POINTS) * len(states) // POINTS]
