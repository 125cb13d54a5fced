"""Branches of equilibria along a parameter, and their bifurcations."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.compiler.layout import element_name
from jaxpop.doubts import noted, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.execution.fields import Field
from jaxpop.execution.groups import Groups, by_group
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.orbits.branches.curve import Curve
from jaxpop.orbits.branches.diagram import bifurcation_diagram, natural_state
from jaxpop.orbits.branches.seeds import distinct_seeds, find_seeds
from jaxpop.orbits.branches.tracing import Branch, trace
from jaxpop.orbits.guesses import guesses_for
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.orbits.space import Space
from jaxpop.orbits.stability import stability_fields
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

_FEWEST_STEPS = 10  # across the range; fewer would pass over too many bifurcations
_SCATTERED = 256  # guesses at each value; fewer than in `equilibria`, since a branch need be found only once
_SEED_PLACES = (0.031, 0.277, 0.613, 0.971)  # in the range; uneven, to keep off round values where branches meet
_CUT_SHORT = {
    "stalled": "The rule may have a jump there, or not be defined. Look beyond it with jp.equilibria.",
    "step limit": "Give more steps=, or a narrower range.",
}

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


@noting_doubts
def continuation(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    parameter: str,
    between: Sequence[float] | np.ndarray,
    steps: int = 100,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Branches of equilibria along a parameter, through folds, with their stability and their bifurcations.

    The method is pseudo-arclength continuation (Keller, "Numerical solution of bifurcation and nonlinear eigenvalue
    problems"). If the ensemble gives initial guesses, the branches are those through the equilibria that they lead to
    at the model's own value of the parameter, or at the nearer end of the range. Otherwise equilibria are sought as
    in `jp.equilibria`, at five values.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise, whose rule does not use `t`.
        ensemble: other parameters' values and initial guesses, from `jp.grid`, `jp.sample` or `jp.table`. Axes that
            set parameters are kept in the result. Any others give the initial guesses.
        parameter: the name of the parameter to follow, or of one element, as in "r[0]".
        between: its range, (low, high).
        steps: the least number of steps across the range. Two crossings within a step that undo each other are
            missed.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", and `store` is refused.

    Returns:
        Over `branch` and `step`: the parameter's `value`, `state`, `eigenvalues`, `stable`, `neutral` and
        `unstable_directions`. Each branch's `ending` at either `end`: "range", "domain", "closed", "unbounded",
        "stalled" or "step limit".

        Over `bifurcation`: `kind` ("fold", "flip", "Hopf", "Neimark-Sacker", "branch point" or "nonsmooth"),
        `bifurcation_value`, `bifurcation_state`, `bifurcation_branch` and `frequency`.

        `continuum`, whether a continuum of equilibria was left out. That, or a branch that stalls or reaches the step
        limit, raises a `JaxpopWarning`, and is listed in `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> fishery = jp.Flow(lambda s, p, t: s.N * (1 - s.N) - p.h, state={"N": 1.0}, params={"h": 0.1})
        >>> found = jp.continuation(fishery, parameter="h", between=(0, 1))
        >>> found.kind.item(), round(found.bifurcation_value.item(), 9)
        ('fold', 0.25)
    """
    ensemble = admitted("continuation", model, ensemble)
    model = prepared("continuation", model, ensemble, [parameter])
    groups = Groups(model, ensemble)
    runner = exact_runner("continuation", **options)
    groups.refuse_clashes(_FIELDS)
    parameter, (low, high), own = _checked_parameter(groups, parameter, between)
    steps = whole_number("steps", steps, _FEWEST_STEPS)
    space = Space.of(model)
    places = np.array(
        [min(max(own, low), high), *(() if groups.has_starts else low + (high - low) * np.array(_SEED_PLACES))]
    )

    def work(span: range) -> dict[str, np.ndarray]:
        seeds, values, continuum = find_seeds(model, guesses_for(groups, span, _SCATTERED), parameter, places)
        curve = Curve(model, space, parameter, seeds.swept, space.proportional & (seeds.state == 0))
        points = np.column_stack([seeds.state, values])
        branches = trace(curve, points, seeds.typical, (low, high), steps) if len(points) else []
        kept = distinct_seeds(space, seeds.group, points, branches)
        results = _tabulate(curve.take(kept), [branches[row] for row in kept], seeds.group[kept], len(span))
        return {**results, "continuum": continuum | results["continuum"]}

    spans = groups.spans(runner, len(places) * (groups.starts if groups.has_starts else _SCATTERED))
    parts = [part for _, part in runner.map(work, spans)]
    settings = {"parameter": parameter, "between": [low, high], "steps": steps}
    attrs = {**provenance("continuation", model, groups.ensemble, runner, settings), "parameter": parameter}
    coords = {"variable": list(model.layout.variables), "end": ["first", "last"]}
    result = groups.dataset(parts, _FIELDS, coords, attrs)
    return noted(result, _doubts(result))


def _doubts(result: xr.Dataset) -> list[str]:
    doubts = []
    if result["continuum"].any():
        doubts.append(
            "The equilibria form a continuum, which is not a branch: it is left out, or followed along an arbitrary "
            "path. Give the guesses equal totals, or eliminate what is conserved."
        )
    for ending, advice in _CUT_SHORT.items():
        if count := int((result["ending"] == ending).any("end").sum()):
            doubts.append(
                f'On {count:,} of the branches, `ending` is "{ending}", so equilibria and bifurcations beyond may be '
                f"missing. {advice}"
            )
    return doubts


def _checked_parameter(groups: Groups, parameter: str, between: object) -> tuple[str, tuple[float, float], float]:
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


def _tabulate(curve: Curve, branches: list[Branch], group: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """The result's fields for `count` groups. `group` says which one each branch belongs to."""
    diagram = bifurcation_diagram(curve, branches, group)
    along = {
        "value": diagram.value,
        "state": diagram.state,
        "eigenvalues": diagram.spectrum[:, : curve.model.dimension],
    }
    along |= {name: getattr(diagram.stability, name) for name in stability_fields("step")}
    by_branch = {name: by_group(diagram.branch, len(branches), values) for name, values in along.items()}
    by_branch["ending"] = np.array([branch.ends for branch in branches], "U10").reshape(-1, 2)

    found = diagram.bifurcations
    number_in_group = np.arange(len(branches)) - np.searchsorted(group, group)
    by_bifurcation = {
        "kind": found.kind.astype("U14"),
        "bifurcation_value": found.point[:, -1],
        "bifurcation_state": natural_state(curve.space, found.point),
        "bifurcation_branch": number_in_group[found.branch],
        "frequency": found.frequency,
    }
    # Where every point is singular, the steps have wandered across a whole family of branches.
    wanders = np.bincount(diagram.branch, ~diagram.stability.degenerate, len(branches)) == 0
    wanders &= np.array([len(branch.points) > 1 and np.ptp(branch.points[:, -1]) > 0 for branch in branches], bool)
    return {
        "continuum": np.bincount(group, wanders, count) > 0,
        **{name: by_group(group, count, values) for name, values in by_branch.items()},
        **{name: by_group(group[found.branch], count, values) for name, values in by_bifurcation.items()},
    }
