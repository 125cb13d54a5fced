"""From a result of `basins` or `basin_sweep` back to a census, for the analyses that ask more of its attractors."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.arguments import attractors_as_members, checked_limits, checked_starts
from jaxpop.analyses.basins.swept import on_a_line, swept_parameters
from jaxpop.doubts import noted
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.explicit import Listed
from jaxpop.errors import InputError
from jaxpop.execution.members import MemberSource
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Runner
from jaxpop.integration.status import UNRESOLVED
from jaxpop.orbits.census.assignment import Assignment
from jaxpop.orbits.census.census import Census, scouts_among
from jaxpop.orbits.census.shocks import scattered_round
from jaxpop.orbits.fates.invariant_set import InvariantSet
from jaxpop.orbits.preparation import prepared
from jaxpop.systems.model import Model

_LINGERING_ROUNDS = 6  # beyond the scouts', since the states that are asked about lie near boundaries
_BYTES_PER_MEMBER = 64


class Revisit:
    """A result at one set of parameters. Attractors are in the order of its `table`, and labels are the result's."""

    def __init__(self, model: Model, table: xr.Dataset, ensemble: Ensemble | None, runner: Runner) -> None:
        self.model = model
        self.table = table.isel(attractor=np.flatnonzero(table["kind"].values != ""))
        self.ensemble = ensemble
        self.runner = runner
        self.names = self.table["attractor"].values
        self.points = self.table["points"].transpose("attractor", "point", "variable").values
        self.labels = table["label"].values.ravel() if ensemble is not None else np.zeros(0, int)

    @functools.cached_property
    def source(self) -> MemberSource:
        """The result's initial conditions."""
        assert self.ensemble is not None
        return MemberSource.of(self.model, self.ensemble)

    def starts(self, members: np.ndarray) -> np.ndarray:
        return self.source.states(members)

    def examples(self, label: int, count: int) -> np.ndarray:
        """States with this label: scattered initial conditions, or without any, points of the attractor."""
        members = np.flatnonzero(self.labels == label)
        random = np.random.default_rng(abs(label))
        if len(members):
            return self.starts(random.choice(members, count))
        return random.choice(self.points[self.names == label][0], count)

    @functools.cached_property
    def _within_totals(self) -> Model:
        members = attractors_as_members(self.table) if self.ensemble is None else self.ensemble
        return prepared(self.runner.title, self.model, members)

    @functools.cached_property
    def _typical(self) -> np.ndarray:
        if self.ensemble is not None:
            return self.starts(scouts_among(self.ensemble.size))
        weights = np.ones(self.model.layout.size)
        return scattered_round(self._within_totals, self.points[:, 0], weights, np.random.default_rng(0))

    @functools.cached_property
    def census(self) -> Census:
        model = self._within_totals
        settings = json.loads(self.table.attrs["settings"])
        limits = checked_limits(model, *(settings.get(name) for name in ("time", "transient", "tolerance", "escape")))
        return Census(model, self._typical, limits, self.runner)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Of the attractors in the new census's catalogue."""
        census = self.census
        numbers = census.scout(self.points[:, 0])[0].labels if len(self.names) else np.zeros(0, np.int32)
        # A population that the rule has cut to 0 is extinct only for those that had it.
        if len(lost := np.flatnonzero(numbers < 0)) and self.ensemble is not None:
            numbers[lost] = census.scout(np.concatenate([self.examples(name, 1) for name in self.names[lost]]))[
                0
            ].labels
        for name, number, points in zip(self.names, numbers, self.points):
            if number < 0 or census.catalogue.attractors[number].share_on_it(points) < 0.5:
                raise InputError(
                    f"Attractor {name} of the result is no attractor of {self.model.name!r}. Give the model that the "
                    "result was made with, and the result of jp.basins whole."
                )
        return numbers

    @property
    def sets(self) -> list[InvariantSet]:
        return [self.census.catalogue.attractors[number] for number in self.numbers]

    @functools.cached_property
    def assignment(self) -> Assignment:
        _ = self.numbers  # first, so that the assignment knows them all
        assignment = self.census.scout(self._typical)[1]
        rounds = min(assignment.rounds + _LINGERING_ROUNDS, len(self.census.schedule.ends))
        return dataclasses.replace(assignment, rounds=rounds)

    def renamed(self, numbers: np.ndarray) -> np.ndarray:
        """From the census's labels to the result's. An attractor that the result lacks is unresolved."""
        table = np.full(len(self.census.catalogue.attractors) + 1, UNRESOLVED)
        table[self.numbers] = self.names
        return np.where(numbers < 0, numbers, table[np.maximum(numbers, 0)])


def revisits(
    analysis: str, model: Model, result: xr.Dataset, starts: Ensemble | None, runner: Runner
) -> Iterator[Revisit]:
    """One for each of a sweep's values, or the only one."""
    checked_starts(model, None, analysis)
    if not isinstance(result, xr.Dataset) or "points" not in result or "model" not in result.attrs:
        raise InputError(f"{analysis} needs a result of jp.basins, jp.basin_fractions or jp.basin_sweep.")
    if "features" in result:
        raise InputError(f"{analysis} needs each attractor by itself. Run jp.basins without features=.")
    result = on_a_line(result)
    along = result.attrs.get("along")
    _require_same_model(model, result)
    fixed = {str(name): c.item() for name, c in result.coords.items() if not c.ndim and name in model.layout.variables}
    model = model.at(fixed)
    ensemble = _starts_of(model, result, starts, analysis)
    require_room(_BYTES_PER_MEMBER * result.get("label", result["continuum"]).size, "Use a result with fewer starts.")
    for table in (
        (result.isel({along: row}) for row in range(result.sizes[along])) if along in result.dims else [result]
    ):
        yield Revisit(model.at(own) if (own := _parameters_of(table)) else model, table, ensemble, runner)


def _parameters_of(table: xr.Dataset) -> dict[str, float]:
    """The values that a sweep has given its parameters at one place."""
    for name in set(swept_parameters(table)).difference(table.coords):
        raise InputError(f"The result has lost its coordinate {name!r}. Select from it without drop=True.")
    return {name: table[name].item() for name in swept_parameters(table)}


def _require_same_model(model: Model, result: xr.Dataset) -> None:
    if tuple(result["variable"].values) != model.layout.variables:
        raise InputError(f"The result is of a model with other variables than {model.name!r}. Give that model.")
    theirs = json.loads(result.attrs["model"])["params"]
    swept = {model.locate(name)[0] for name in swept_parameters(result)}
    for name, value in model.params.items():
        if not np.array_equal(value, theirs.get(name, np.nan)) and name not in swept:
            raise InputError(f"The result was made with another value of {name!r}. Give the model that made it.")


def _starts_of(model: Model, result: xr.Dataset, given: Ensemble | None, analysis: str) -> Ensemble | None:
    """None if the result does not hold its initial conditions."""
    if "label" not in result:
        return None
    labels = result["label"]
    dims = [str(dim) for dim in labels.dims if dim != result.attrs.get("along")]
    if given is not None:
        given = checked_starts(model, given, analysis)
        if given.shape != tuple(labels.sizes[dim] for dim in dims):
            raise InputError(f"starts has the shape {given.shape}. Give those that the result was made from.")
        return given
    if json.loads(result.attrs["ensemble"])["derived"]:
        return None
    columns = [{str(name): c.values for name, c in labels.coords.items() if c.dims == (dim,)} for dim in dims]
    defaults = json.loads(result.attrs["model"])["state"]
    for name, value in model.state.items():
        unset = not any(model.locate(key)[0] == name for column in columns for key in column)
        if unset and name not in result.coords and not np.array_equal(value, defaults[name]):
            raise InputError(f"The result was made with another start for {name!r}. Give the model that made it.")
    return Ensemble(tuple(Listed(dim, column) for dim, column in zip(dims, columns)))


def joined(
    analysis: str,
    model: Model,
    result: xr.Dataset,
    tables: Sequence[xr.Dataset],
    runner: Runner,
    settings: Mapping[str, object],
    padding: Mapping[str, object] = {},
) -> xr.Dataset:
    """The answers of each revisit as one result, with their doubts raised."""
    result = on_a_line(result)
    along = result.attrs.get("along")
    notes = [json.loads(table.attrs.get("notes", "[]")) for table in tables]
    if along in result.dims:
        values = result[along].values
        answer = xr.concat(tables, along, data_vars="all", join="outer", fill_value=dict(padding), combine_attrs="drop")
        answer = answer.assign_coords(
            {along: values, **{name: result[name].variable for name in swept_parameters(result)}}
        )
        notes = [[f"At {along} = {value:g}: {note}" for note in own] for value, own in zip(values, notes)]
    else:
        (answer,) = tables
    attrs = provenance(analysis, model, Ensemble(), runner, settings)
    answer.attrs = attrs | {
        name: result.attrs[name] for name in ("ensemble", "seed", "along", "conserved") if name in result.attrs
    }
    return noted(answer, [note for own in notes for note in own])
