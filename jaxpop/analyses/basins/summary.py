"""Rank the attractors that a census found, and put what is known of them in a Dataset."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.descriptions import Attractors, doubts_about
from jaxpop.analyses.statistics.intervals import share_interval
from jaxpop.execution.columns import Column, counts_of
from jaxpop.execution.fields import describe_codes, described
from jaxpop.integration.status import NOT_ATTRACTING, OUTCOME_NAMES, SOLVER_FAILED, UNRESOLVED
from jaxpop.orbits.census.census import Census, scouting
from jaxpop.orbits.census.invasion import invasion_rates
from jaxpop.orbits.embedding import Embedding, coarse_doubt

LABELS = f"0, 1, ... an attractor; {describe_codes(OUTCOME_NAMES)}"
VARIABLES = (
    *("label", "fraction", "fraction_low", "fraction_high", "kind", "period", "lyapunov", "exponents", "min", "max"),
    *("mean", "survives", "points", "point", "tolerance", "separation", "outcome", "outcome_fraction", "continuum"),
    *("missed_fraction", "feature", "features"),
)

_MISS_CHANCE = 0.05  # that a basin larger than `missed_fraction` was not found
_SAME_FEATURE = 0.01  # of its largest size; an average over a chaotic set is known no better
_RENUMBERED_AT_ONCE = 2**14  # labels, which stay in the cache
_ZERO_FEATURE = 1e-300  # below which a difference is underflow


def count_labels(labels: Column, attractors: int) -> dict[int, int]:
    """How many members have each label that occurs, where a catalogue has this many attractors."""
    counts = counts_of(labels, NOT_ATTRACTING, attractors - NOT_ATTRACTING)
    return {int(code) + NOT_ATTRACTING: int(counts[code]) for code in np.flatnonzero(counts)}


def renumbered(labels: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Replace each label by its entry in the table, in place. Negative labels count from the table's end."""
    for first in range(0, len(labels), _RENUMBERED_AT_ONCE):
        part = labels[first : first + _RENUMBERED_AT_ONCE]
        table.take(part, out=part, mode="wrap")
    return labels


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
            if group is None:
                groups.append([number])
            else:
                group.append(number)
        self.groups = sorted(groups, key=lambda group: -sum(counts[n] for n in group))
        self.counts = np.array([sum(counts[n] for n in group) for group in self.groups], np.int64)
        self.attractors = [found[group[0]] for group in self.groups]
        self.features = None if features is None else features[[group[0] for group in self.groups]]
        self._table = np.concatenate([np.full(len(found), UNRESOLVED), np.arange(NOT_ATTRACTING, 0)]).astype(np.int32)
        for rank, group in enumerate(self.groups):
            self._table[group] = rank

    def relabel(self, labels: np.ndarray) -> np.ndarray:
        """Change a flat array of labels from the catalogue's numbering to the final one, in place, and return it."""
        numbers = self._table[:NOT_ATTRACTING]
        return labels if (numbers == np.arange(len(numbers))).all() else renumbered(labels, self._table)

    def outcome_fraction(self, code: int) -> float:
        return float(self.outcomes[list(OUTCOME_NAMES).index(code)] / self.total)

    def dataset(self, embedding: Embedding, random: bool, taken: Sequence[str]) -> xr.Dataset:
        """Everything but the labels.

        Args:
            random: whether the initial conditions are independent draws.
            taken: the names of the user's own coordinates. They were never reserved for the newer variables.
        """
        census = self.census
        with scouting(census.runner):
            invasion = invasion_rates(census.schedule.scales, self.attractors, {})
        attractors = Attractors(census.model, self.attractors, census.limits.tolerance)
        variables = attractors.variables(self.counts, self.total, invasion, attractors.separations())
        variables |= outcome_variables((), self.outcomes, self.total, np.array(census.catalogue.continuum), random)
        if self.features is not None:
            variables["features"] = described(("attractor", "feature"), self.features, "their time averages")
        result = xr.Dataset(
            variables,
            {"variable": list(self.census.model.layout.variables), "outcome": list(OUTCOME_NAMES)},
        )
        numbered = [dim for dim in ("attractor", "index", "saddle") if dim in result.dims]
        result = result.assign_coords({dim: np.arange(result.sizes[dim]) for dim in numbered})
        result = result.isel(variable=slice(embedding.size), index=slice(embedding.exponents))
        on_each = variables["points"].values
        coarse = [coarse_doubt(f"On attractor {n}") for n, states in enumerate(on_each) if embedding.is_coarse(states)]
        result.attrs["notes"] = json.dumps([*self._notes(result), *coarse])
        return result.drop_vars(set(taken) & {"invasion_rate", "saddles"}, errors="ignore")

    def _notes(self, result: xr.Dataset) -> list[str]:
        census = self.census
        notes = []
        if census.catalogue.continuum:
            notes.append(
                "The model has a continuum of neutral orbits or equilibria, which are no attractors: where a start "
                "ends depends smoothly on where it began. Such starts have label -5. If a total is conserved, "
                "give all starts the same value of it, as with derive()."
            )
        if share := self.outcome_fraction(UNRESOLVED):
            notes.append(
                f"{share:.3%} of the starts are unresolved (-3), since the census stopped at {len(self.attractors):,} "
                "attractors, with no end of new ones in sight. Give fewer starts."
                if census.overflowed
                else f"{share:.3%} of the starts had not settled by t = {census.schedule.ends[census.rounds - 1]:.3g}, "
                f"and are unresolved (-3). {census.scouts.advice or 'Give a longer time=.'}"
            )
        if census.scouts.underflowed and self.outcome_fraction(NOT_ATTRACTING):
            notes.append(
                "Some starts have label -5 only because a population fell below the least float, from where it would "
                "have recovered. Their true fate is unknown. Write such a population as its logarithm."
            )
        if share := self.outcome_fraction(SOLVER_FAILED):
            notes.append(
                f"The solver failed on {share:.3%} of the starts (-4). The rule may be stiff, or not defined there."
            )
        separations = result["separation"].values
        return [*notes, *doubts_about(self.attractors, separations, census.limits.tolerance, census.runner.dtype)]


def outcome_variables(
    dims: tuple[str, ...], outcomes: np.ndarray, total: int, continuum: np.ndarray, random: bool
) -> dict[str, xr.Variable]:
    """What a result says of the starts that reach no attractor. `outcomes` has their counts on its last axis."""
    unknown = outcomes[..., [list(OUTCOME_NAMES).index(code) for code in (UNRESOLVED, SOLVER_FAILED)]].sum(axis=-1)
    missed = share_interval(unknown, total, _MISS_CHANCE)[1] if random else np.full(unknown.shape, np.nan)
    return {
        "outcome_fraction": described((*dims, "outcome"), outcomes / total, "the share with each negative label"),
        "continuum": described(dims, continuum, "whether neutral orbits were found"),
        "missed_fraction": described(dims, missed, "a larger basin is missed with a chance under 5%"),
    }


def _same(features: np.ndarray, first: int, second: int) -> bool:
    allowed = _SAME_FEATURE * np.abs(features).max(axis=0) + _ZERO_FEATURE
    return bool((np.abs(features[first] - features[second]) <= allowed).all())
