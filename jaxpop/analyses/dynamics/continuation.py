"""From a model to its branches: find seeds, follow them, drop repeats, and tabulate."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.compiler.layout import element_name
from jaxpop.doubts import noted
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.execution.fields import Field
from jaxpop.execution.groups import Groups, by_group, leaders
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.orbits.branches.curve import Curve, with_values
from jaxpop.orbits.branches.locating import Arcs, bisect, crossings, deciding_rates, spectrum_at
from jaxpop.orbits.branches.tracing import Branch, trace
from jaxpop.orbits.curves import off_curve
from jaxpop.orbits.equilibria import require_autonomous, search
from jaxpop.orbits.guesses import Guesses, guesses_for
from jaxpop.orbits.space import Space
from jaxpop.orbits.stability import Stability, eigenvalue_error, stability_fields
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

_SCATTERED = 256
_SEED_PLACES = (0.031, 0.277, 0.613, 0.971)  # in the range; uneven, to keep off round values where branches meet

_ALONG = ("branch", "step")
_FIELDS = {
    "value": Field("the parameter along each branch; NaN for padding", _ALONG),
    "state": Field("the equilibrium", (*_ALONG, "variable")),
    "eigenvalues": Field("of the rule's Jacobian, the least stable first", (*_ALONG, "index"), complex),
    **{name: field._replace(dims=_ALONG) for name, field in stability_fields("step").items()},
    "ending": Field("why the branch stops", ("branch", "end"), "U10"),
    "kind": Field("the kind of each bifurcation, by rising parameter; empty for padding", ("bifurcation",), "U14"),
    "bifurcation_value": Field("the parameter there", ("bifurcation",)),
    "bifurcation_state": Field("the equilibrium there", ("bifurcation", "variable")),
    "bifurcation_branch": Field("the branch that it lies on", ("bifurcation",), np.int64),
    "frequency": Field("of a Hopf or Neimark-Sacker point, in radians per unit time or step", ("bifurcation",)),
    "continuum": Field("whether a continuum of equilibria was met, and left out", dtype=bool),
}


def continuation(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    parameter: str,
    between: tuple[float, float],
    steps: int = 100,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Follow equilibria along a parameter, through folds, and locate their bifurcations.

    The method is pseudo-arclength continuation (Keller, "Numerical solution of bifurcation and nonlinear
    eigenvalue problems"). If the ensemble gives starts, the branches are those through the equilibria that they
    lead to at the model's own value of the parameter, or at the nearer end of the range. Otherwise equilibria
    are sought as in `equilibria`, at five values. Axes that set other parameters are kept in the result.

    Args:
        parameter: its name, or that of one element, as in "r[0]".
        between: its range, (low, high).
        steps: the least number of steps across the range. Two crossings within a step that undo each other
            are missed.

    Returns:
        Over `branch` and `step`: the parameter's `value`, `state`, `eigenvalues`, `stable`, `neutral` and
        `unstable_directions`; each branch's `ending` at either `end`: "range", "domain", "closed", "unbounded",
        "stalled" or "step limit". Over `bifurcation`: `kind` ("fold", "flip", "Hopf", "Neimark-Sacker",
        "branch point" or "nonsmooth"), `bifurcation_value`, `bifurcation_state`, `bifurcation_branch` and
        `frequency`.

    Example:
        >>> import jaxpop as jp
        >>> fishery = jp.Flow(lambda s, p, t: s.N * (1 - s.N) - p.h, state={"N": 1.0}, params={"h": 0.1})
        >>> found = jp.continuation(fishery, parameter="h", between=(0, 1))
        >>> found.kind.item(), round(found.bifurcation_value.item(), 9)
        ('fold', 0.25)
    """
    require_autonomous(model, "continuation")
    groups = Groups(model, checked_ensemble(model, ensemble))
    runner = exact_runner("continuation", **options)
    groups.refuse_clashes(_FIELDS)
    parameter, (low, high), own = _checked_parameter(groups, parameter, between)
    steps = whole_number("steps", steps, 10)
    space = Space.of(model)
    places = np.array(
        [min(max(own, low), high), *(() if groups.has_starts else low + (high - low) * np.array(_SEED_PLACES))]
    )

    def work(span: range) -> dict[str, np.ndarray]:
        seeds, values, continuum = _seeds(model, guesses_for(groups, span, _SCATTERED), parameter, places)
        curve = Curve(model, space, parameter, seeds.swept, space.proportional & (seeds.state == 0))
        points = np.column_stack([seeds.state, values])
        branches = trace(curve, points, seeds.typical, (low, high), steps) if len(points) else []
        kept = _different(space, seeds.group, points, branches)
        results = _tabulate(curve.take(kept), [branches[row] for row in kept], seeds.group[kept], len(span))
        return {**results, "continuum": continuum}

    spans = groups.spans(runner, len(places) * (groups.starts if groups.has_starts else _SCATTERED))
    settings = {"parameter": parameter, "between": [low, high], "steps": steps}
    attrs = {**provenance("continuation", model, groups.ensemble, runner, settings), "parameter": parameter}
    coords = {"variable": list(model.layout.variables), "end": ["first", "last"]}
    result = groups.dataset([part for _, part in runner.map(work, spans)], _FIELDS, coords, attrs)
    doubt = "A continuum of equilibria is not a branch, so it is left out. Eliminate what is conserved."
    return noted(result, [doubt] if result["continuum"].any() else [])


def _checked_parameter(groups: Groups, parameter: str, between: Any) -> tuple[str, tuple[float, float], float]:
    """The parameter's name, its range and its value in the model."""
    model = groups.model
    entry, index = model.locate(parameter)
    if entry not in model.params:
        raise unknown_name(parameter, model.params, "parameter")
    own = model.params[entry][index]
    name = element_name(entry, index)
    if own.ndim:
        example = element_name(entry, (0,) * model.params[entry].ndim)
        raise InputError(f"{name!r} is an array. Name one element of it, as in {example!r}.")
    if entry in model.discrete:
        raise InputError(
            f"{name!r} is discrete, so no branch runs along it. Use jp.equilibria on a grid of its values."
        )
    if (entry, index) in map(model.locate, groups.ensemble.names):
        raise InputError(f"{name!r} is the parameter to follow, so the ensemble cannot set it. Use model.replace.")
    ends = as_numbers("between", between)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"between must be (low, high) with low < high, not {between!r:.60}.")
    return name, (float(ends[0]), float(ends[1])), float(own)


def _seeds(
    model: Model, guesses: Guesses, parameter: str, places: np.ndarray
) -> tuple[Guesses, np.ndarray, np.ndarray]:
    """The equilibria at each of the parameter's `places`, those values, and which groups met a continuum."""
    count = guesses.group[-1] + 1
    guesses = guesses.repeat(len(places))
    place = np.arange(len(guesses.group)) % len(places)
    swept = with_values(model, guesses.swept, parameter, places[place])
    guesses = guesses._replace(group=guesses.group * len(places) + place, swept=swept)
    found = search(model, guesses.take(np.argsort(guesses.group, kind="stable")), count * len(places))
    group, place = np.divmod(found.points.group, len(places))
    degenerate = found.stability.degenerate
    # Where branches meet, the direction of each is unknown: such a seed serves only if there is no other place.
    rows = np.flatnonzero(~(degenerate & (found.continuum[found.points.group] | (len(places) > 1))))
    continuum = found.continuum.reshape(count, -1).sum(axis=1) > len(places) // 2
    return found.points._replace(group=group).take(rows), places[place[rows]], continuum


def _different(space: Space, group: np.ndarray, seeds: np.ndarray, branches: list[Branch]) -> np.ndarray:
    """The seeds that do not lie on the branch of an earlier one."""
    repeated = np.zeros(len(seeds), bool)
    for row, (points, _, sizes, _) in enumerate(branches):
        if not repeated[row]:
            later = np.arange(row + 1, np.searchsorted(group, group[row], "right"))
            offsets = seeds[later, None] - points[:-1]
            offsets[..., :-1] = space.wrapped(offsets[..., :-1])
            same_species = ((seeds[later, :-1] == 0) == (seeds[row, :-1] == 0))[:, space.proportional].all(axis=1)
            repeated[later] |= same_species & (
                off_curve(offsets / sizes[1:], np.diff(points, axis=0) / sizes[1:]) < 0.03
            )
    return np.flatnonzero(~repeated)


def _tabulate(curve: Curve, branches: list[Branch], group: np.ndarray, count: int) -> dict[str, np.ndarray]:
    model = curve.model
    space = curve.space
    is_map = curve.model.kind == "map"
    owner = np.repeat(np.arange(len(branches)), [len(branch.points) for branch in branches])
    nothing = np.empty((0, model.layout.size + 1))
    points, tangents, sizes = (np.concatenate([nothing, *(branch[i] for branch in branches)]) for i in range(3))
    curve = curve.take(owner)

    def judged() -> tuple[np.ndarray, Stability]:
        spectrum = spectrum_at(curve, points)
        margin = eigenvalue_error(spectrum, is_map)
        return spectrum, Stability.of(spectrum, is_map, margin)

    spectrum, stability = judged()
    first = np.flatnonzero(owner[:-1] == owner[1:])
    pairs = np.stack([first, first + 1])
    idle = stability.neutral_directions[pairs].min(axis=0)
    before, after = ((deciding_rates(spectrum[end], is_map, idle) > 0).sum(axis=1) for end in pairs)
    pace = (tangents / sizes)[pairs, -1]
    turns = ((pace[0] > 0) != (pace[1] > 0)) & (np.abs(pace).max(axis=0) > 1e-7)
    outside = (space.positive & (points < -1e-9 * sizes)[:, :-1]).any(axis=1)
    chosen = (before != after) | turns | outside[pairs].any(axis=0)
    pairs = pairs[:, chosen]

    where = np.empty(0, int)
    located = nothing
    kind = np.empty(0, object)
    frequency = np.empty(0)
    if chosen.any():
        arcs = Arcs.through(curve.take(pairs[0]), points[pairs], tangents[pairs], sizes[pairs[1]])
        arc, place, kind, frequency = crossings(arcs, idle[chosen], turns[chosen])
        where = pairs[0, arc]
        located = arcs.take(arc).at(place)
        inside = ~(space.positive & (located < -1e-6 * sizes[where])[:, :-1]).any(axis=1)
        where = where[inside]
        located = located[inside]
        kind = kind[inside]
        frequency = frequency[inside]
        # A branch that left the domain ends on its edge instead.
        leaving = np.flatnonzero(outside[pairs].any(axis=0))
        beyond = np.where(outside[pairs[0]], *pairs)[leaving]
        exits = arcs.take(leaving)
        negative = space.positive & (points[beyond, :-1] < 0)
        edge = bisect(lambda s: (negative & (exits.at(s)[:, :-1] < 0)).any(axis=1), np.full(len(leaving), -1.0))
        points[beyond] = exits.at(edge)
        spectrum, stability = judged()

    def natural(state: np.ndarray) -> np.ndarray:
        return space.wrapped(np.where(space.positive, np.maximum(state, 0), state))

    along = {"value": points[:, -1], "state": natural(points[:, :-1]), "eigenvalues": spectrum}
    along |= {name: getattr(stability, name) for name in stability_fields("step")}
    results = {name: by_group(group, count, by_group(owner, len(branches), values)) for name, values in along.items()}
    results["ending"] = by_group(group, count, np.array([branch.ends for branch in branches], "U10").reshape(-1, 2))
    number = np.arange(len(branches)) - np.searchsorted(group, group)
    kept = _once_each(group[owner[where]], located, sizes[where], kind)
    special = {
        "kind": kind.astype("U14"),
        "bifurcation_value": located[:, -1],
        "bifurcation_state": natural(located[:, :-1]),
        "bifurcation_branch": number[owner[where]],
        "frequency": frequency,
    }
    return results | {
        name: by_group(group[owner[where[kept]]], count, values[kept]) for name, values in special.items()
    }


def _once_each(group: np.ndarray, points: np.ndarray, sizes: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """The bifurcations by group and rising parameter, with one entry for a point that several branches share."""

    def same(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        apart = np.abs(points[rows] - points[others]) / np.maximum(sizes[rows], sizes[others])
        return (kind[rows] == kind[others]) & (apart[:, -1] < 1e-6) & (apart < 1e-4).all(axis=1)

    kept = np.unique(leaders(group, np.arange(len(group)), same))
    return kept[np.lexsort((points[kept, -1], group[kept]))]
