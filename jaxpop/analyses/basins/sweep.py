"""The census over a line, a plane or a table of parameters, with one label for an attractor throughout."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.basins.arguments import checked_limits, checked_starts, is_random, settings_of
from jaxpop.analyses.basins.descriptions import MOST_NUMBERS
from jaxpop.analyses.basins.labelling import COMPUTED, check_refinable
from jaxpop.analyses.basins.lineages import Sightings, lineages_of
from jaxpop.analyses.basins.summary import LABELS, VARIABLES, outcome_variables, renumbered
from jaxpop.analyses.basins.surveying import Survey, Table
from jaxpop.analyses.basins.swept import ParameterSets
from jaxpop.doubts import noted, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.execution.fields import described
from jaxpop.execution.groups import blank
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance, provenance_of_totals, refuse_clashes
from jaxpop.execution.runner import Options, Runner
from jaxpop.integration.status import NOT_ATTRACTING, OUTCOME_NAMES
from jaxpop.orbits.preparation import prepared_with_past
from jaxpop.orbits.space import Space
from jaxpop.systems.model import Model

_BYTES_PER_MEMBER = 24  # of its label, with the flags and the numbers that are held while it waits
_FEWEST_POINTS = 16  # on each attractor, however many there are on a plane: enough to know it again


@noting_doubts
def basin_sweep(
    model: Model,
    starts: Ensemble | None,
    along: Mapping[str, ArrayLike] | Ensemble,
    *,
    time: float | None = None,
    transient: float = 0,
    tolerance: float | None = None,
    escape: float | None = None,
    refine: bool = False,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The attractors and their basins at each set of parameters, from the same initial conditions.

    An attractor keeps its label from one set to a neighbouring one if each leads to the other: a state on the old
    attractor ends on the new one with the new parameters, and the reverse with the old. So a label follows an attractor
    through changes of place and kind. Along one parameter it also passes on where a species invades or dies out. On a
    plane or a table it does not, so that "x wins", "y wins" and their coexistence each have their own.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise. If its rule uses `t`, it needs a `forcing_period`.
        starts: the initial conditions, from `jp.grid`, `jp.sample` or `jp.table`. They may not set a parameter. None
            is the model's own.
        along: one parameter and its values, as in `{"a": [1, 2, 3]}`, which are visited in this order; several, for
            every combination; or a `jp.grid`, `jp.table` or `jp.sample` of parameters, such as a posterior sample.
        time: the longest that an initial condition is followed. By default one or two million steps, and fewer for a
            costly rule.
        transient: a time before which no verdict is given.
        tolerance: how near a trajectory must stay to an attractor, as a share of the attractor's extent. By default
            it is measured for each.
        escape: a size beyond which a variable has diverged. By default that takes overflow, or a flow that turns
            stiff on its way to infinity.
        refine: run only the initial conditions of a grid that are near a boundary, as in `jp.basins`.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `store` is refused.

    Returns:
        The variables of `jp.basins`, with the dimensions of `along` first: `label`, the basin stability
        `fraction`, `fraction_low`, `fraction_high`, `kind`, `period`, `lyapunov`, `exponents`, `min`, `max`, `mean`,
        `survives`, `invasion_rate`, `points`, `tolerance`, `separation`, `outcome_fraction`, `continuum`,
        `missed_fraction`, and any `saddles` or `computed`. Labels are by falling mean fraction. Where an attractor does
        not exist, its fraction is 0, its `kind` is "", nothing `survives` and the rest is NaN. Doubts raise a
        `JaxpopWarning`, and are listed in `attrs["notes"]`.
    """
    ensemble = checked_starts(model, starts, "basin_sweep")
    parameters = ParameterSets.checked(model, along)
    names = parameters.ensemble.names
    model.warn_of_stale_starts([*ensemble.names, *names], names)
    limits = checked_limits(model, time, transient, tolerance, escape)
    refine = check_refinable(model, ensemble, refine)
    runner = Runner("basin_sweep", **options)
    members = parameters.ensemble * ensemble
    refuse_clashes(members, VARIABLES)
    require_room(_BYTES_PER_MEMBER * members.size, "Use fewer starts or fewer parameter values.")

    embedding = prepared_with_past("basin_sweep", model, ensemble * parameters.ensemble)
    model.check_parameters(parameters.swept)
    survey = Survey(embedding, ensemble, parameters, limits, runner, refine)
    survey.run()
    result = _result(survey, members).drop_vars(set(members.names) & {"invasion_rate", "saddles"}, errors="ignore")
    result = result.assign_coords({**members.coordinates(model), **parameters.coordinates})
    result.attrs = {
        **provenance("basin_sweep", model, ensemble, runner, settings_of(limits, refine)),
        **provenance_of_totals(embedding.at(parameters.at(0), ensemble).model),
        **parameters.attrs,
    }
    return noted(result, _notes(survey))


def _result(survey: Survey, members: Ensemble) -> xr.Dataset:
    """The survey's findings, with each attractor under the label of its lineage."""
    parameters = survey.parameters.ensemble
    places, numbers = (np.concatenate([getattr(own, name) for own in survey.tables]) for name in ("places", "numbers"))
    seen = _stacked(survey.tables)
    labels = _labels(survey, seen, places, numbers)
    shape = (parameters.size, labels.max(initial=-1) + 1)
    if not survey.parameters.line:
        points = seen["points"]
        most = max(8 * MOST_NUMBERS // max(int(np.prod(shape)) * points.shape[2], 1), _FEWEST_POINTS)
        seen["points"] = points[:, :: -(-points.shape[1] // most)]
    size = sum(variable.dtype.itemsize * int(np.prod(variable.shape[1:])) for variable in seen.values())
    require_room(size * int(np.prod(shape)), f"There are {shape[1]:,} attractors. Use fewer parameter values.")
    variables = {}
    for name, variable in seen.items():
        whole = blank((*shape, *variable.shape[1:]), variable.dtype)
        if name.startswith("fraction"):
            whole[:] = 0
        whole[places, labels] = variable.values
        dims = (*parameters.dims, *variable.dims)
        variables[name] = xr.Variable(dims, whole.reshape(parameters.shape + whole.shape[1:]), variable.attrs)

    outcomes = np.stack([(survey.labels == code).sum(axis=1) for code in OUTCOME_NAMES], axis=1)
    by_place = (own.reshape(parameters.shape + own.shape[1:]) for own in (outcomes, survey.continuum))
    variables |= outcome_variables(
        parameters.dims, next(by_place), survey.starts.size, next(by_place), is_random(survey.starts)
    )
    # Negative labels index themselves, from the end.
    renamed = np.tile(np.arange(NOT_ATTRACTING - numbers.max(initial=0) - 1, 0, dtype=np.int32), (parameters.size, 1))
    renamed[places, numbers] = labels
    for own, table in zip(survey.labels, renamed):
        renumbered(own, table)
    variables["label"] = described(members.dims, survey.labels.reshape(members.shape), LABELS)
    if survey.computed is not None:
        variables["computed"] = described(members.dims, survey.computed.reshape(members.shape), COMPUTED)
    result = xr.Dataset(
        variables, {"variable": list(survey.parameters.model.layout.variables), "outcome": list(OUTCOME_NAMES)}
    )
    return result.assign_coords(
        {dim: np.arange(result.sizes[dim]) for dim in ("attractor", "index", "saddle") if dim in result.dims}
    )


def _stacked(tables: Sequence[Table]) -> dict[str, xr.Variable]:
    """The variables of all the tables, row after row. Points are repeated, and what else a table lacks is NaN."""
    stacked = {}
    rows = np.cumsum([0, *(len(table.places) for table in tables)])
    for name in dict.fromkeys(name for table in tables for name in table.variables):
        parts = {
            first: table.variables[name]
            for first, table in zip(rows, tables)
            if name in table.variables and len(table.places)
        }
        example = next(table.variables[name] for table in tables if name in table.variables)
        shape = np.max([part.shape[1:] for part in parts.values() or [example]], axis=0).astype(int)
        whole = blank((rows[-1], *shape), example.dtype)
        for first, part in parts.items():
            values = (
                part.values[:, np.arange(shape[0]) * part.shape[1] // shape[0]] if name == "points" else part.values
            )
            whole[first : first + len(values), *map(slice, values.shape[1:])] = values
        stacked[name] = xr.Variable(example.dims, whole, example.attrs)
    return stacked


def _labels(survey: Survey, seen: Mapping[str, xr.Variable], places: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The label of each row: its lineage, numbered by falling share of all the starts."""
    rows = {key: row for row, key in enumerate(zip(places.tolist(), numbers.tolist()))}
    links = np.array([(rows[link[:2]], rows[link[2:]]) for link in survey.links()], int).reshape(-1, 2)
    extent = np.hstack([seen["min"].values, seen["max"].values])
    model = survey.parameters.model
    # A variable that is no population, such as an angle, may pass through 0 without dying out.
    survives = seen["survives"].values | ~Space.of(model).population
    sightings = Sightings(places, seen["kind"].values, seen["period"].values, survives, extent)
    lineages = lineages_of(sightings, links, survey.parameters.line is not None)
    counts = np.bincount(lineages, np.round(seen["fraction"].values * survey.starts.size))
    return np.argsort(np.argsort(-counts, kind="stable"))[lineages]


def _notes(survey: Survey) -> list[str]:
    """Each doubt with its parameters. On a plane or a table, those that differ only in figures are given once."""
    parameters = survey.parameters
    found = defaultdict(list)
    for place, notes in sorted(survey.notes.items()):
        for note in notes:
            found[(place, note) if parameters.line else re.sub(r"\d[\d.,e+-]*", "", note)].append((place, note))
    return [
        (f"At {len(others) + 1:,} of {len(parameters):,} sets of parameters, such as " if others else "At ")
        + f"{parameters.described(place)}: {note}"
        for (place, note), *others in found.values()
    ]
