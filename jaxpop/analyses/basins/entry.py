"""The public call, and the checks that the analyses built on the census share."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from jaxpop.analyses.basins.census import Census, Limits, Starts, party_of
from jaxpop.analyses.basins.summary import VARIABLES, Ranking, count_labels, warn_of
from jaxpop.analyses.recurrence.timebase import require_repeating_rule
from jaxpop.analyses.results import describe_codes, provenance, refuse_clashes
from jaxpop.core.model import Model, as_numbers, checked_span
from jaxpop.core.program import Program
from jaxpop.core.status import OUTCOME_NAMES
from jaxpop.core.system import Dynamics
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.ensembles.sampled import Sampled
from jaxpop.errors import InputError, positive_number
from jaxpop.execution import scope as scopes
from jaxpop.execution.kernel import call
from jaxpop.execution.memory import require_room
from jaxpop.execution.runner import Options, Runner

LABELS = f"0, 1, ... an attractor; {describe_codes(OUTCOME_NAMES)}"


def basins(
    model: Model,
    starts: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float = 0,
    tolerance: float | None = None,
    escape: float | None = None,
    attractors: Any = None,
    features: Callable[[Any, Any], Any] | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Find the model's attractors, and which one each start goes to. No setting should be needed.

    Scouts run until they settle; what they settle on is polished, pushed and seen to return; the other
    starts retire as they come near it, and those that match nothing are scouted in turn.

    Args:
        time: the longest that a start is followed. By default about a million steps.
        transient: a time before which no start is judged.
        tolerance: how near a start must stay to an attractor, as a share of the attractor's extent. By
            default it is measured for each.
        escape: a size beyond which a variable has diverged. By default only overflow counts.
        attractors: an earlier result, or states of shape (count, variables), at which to look first.
        features: a function `(s, p)` of the state. Attractors on which its averages agree to 1% count as
            one, as mirror images do under `lambda s, p: abs(s.x)`.

    Returns:
        `label` for each start: 0, 1, ... by falling fraction; -1 diverged, -2 left the domain, -3 unresolved,
        -4 solver failed, -5 on a set that is not attracting. Over `attractor`: `fraction` with `fraction_low`
        and `fraction_high`, `kind`, `period`, `lyapunov`, `exponents`, `min`, `max`, `mean`, `survives`,
        `points`, `tolerance` and `separation`. Also `outcome_fraction`, `continuum`, and for random starts
        `missed_fraction`. Doubts are in `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> wells = jp.Map(lambda s, p, t: s.x + 0.1 * (s.x - s.x**3), state={"x": 0.0})
        >>> jp.basins(wells, jp.grid(x=[-0.5, 0.0, 0.5, 2.0])).label.values.tolist()
        [1, -5, 0, 0]
    """
    ensemble = checked_starts(model, starts, "basins")
    limits = checked_limits(model, time, transient, tolerance, escape)
    seeds = checked_seeds(model, attractors)
    quantity = None if features is None else model.quantity(features, np.float64, "features")
    runner = Runner("basins", **options)
    refuse_clashes(ensemble, VARIABLES)
    require_room(
        32 * ensemble.size + ensemble.coordinate_bytes(model), "Use fewer starts, or count with jp.basin_fractions."
    )
    census = open_census(model, ensemble, limits, runner, seeds)
    labels = census.label(states_of(model, ensemble), ensemble.size)
    ranking = Ranking(census, count_labels(labels), None if quantity is None else _averages(census, quantity))
    result = ranking.dataset(is_random(ensemble)).assign_coords(ensemble.coordinates(model))
    result["label"] = ensemble.dims, ranking.relabel(labels).reshape(ensemble.shape), {"description": LABELS}
    result.attrs.update(provenance("basins", model, ensemble, runner, limits._asdict()))
    warn_of(result)
    return result


def checked_starts(model: Model, starts: Ensemble | None, analysis: str) -> Ensemble:
    checked_span(model, 1)
    ensemble = checked_ensemble(model, starts)
    require_repeating_rule(model, analysis)
    for name in ensemble.swept_parameters(model):
        raise InputError(
            f"{name!r} is a parameter, and attractors belong to one set of parameters. Fix it with model.replace, "
            "follow the attractors along it with jp.basin_sweep, or map their kinds with jp.regimes."
        )
    return ensemble


def checked_limits(
    model: Model, time: Any = None, transient: Any = 0, tolerance: Any = None, escape: Any = None
) -> Limits:
    begin, stop = checked_span(model, 1 if time is None else time, transient)
    return Limits(
        begin,
        None if time is None else stop - begin,
        None if tolerance is None else positive_number("tolerance", tolerance),
        None if escape is None else positive_number("escape", escape),
    )


def checked_seeds(model: Model, attractors: Any) -> np.ndarray | None:
    """One state on or near each attractor that the caller knows of."""
    if attractors is None:
        return None
    if isinstance(attractors, xr.Dataset):
        if "points" not in attractors or tuple(attractors["variable"].values) != model.layout.variables:
            raise InputError("attractors= needs a result of jp.basins for a model with the same state.")
        return attractors["points"].isel(point=0).transpose("attractor", "variable").values
    seeds = np.atleast_2d(as_numbers("attractors", attractors))
    if seeds.shape[1:] != (model.layout.size,):
        names = ", ".join(model.layout.variables)
        raise InputError(f"attractors= needs one row of ({names}) per attractor, not shape {seeds.shape}.")
    return seeds


def states_of(model: Model, ensemble: Ensemble) -> Starts:
    return lambda members: ensemble.inputs(model, members).state


def open_census(model: Model, ensemble: Ensemble, limits: Limits, runner: Runner, seeds: np.ndarray | None) -> Census:
    census = Census(model, states_of(model, ensemble)(party_of(ensemble.size)), limits, runner)
    if seeds is not None and len(seeds):
        census.scout(seeds)
    return census


def is_random(ensemble: Ensemble) -> bool:
    """Whether the members are independent draws. Those of a product share their values."""
    return len(ensemble.axes) == 1 and isinstance(ensemble.axes[0], Sampled)


def _evaluate(x: Any, shared: Any) -> Any:
    system, quantity = shared
    values = Dynamics(system, {}, ()).measure(quantity)(system.form.layout.unflatten(x), 0.0)
    return jax.numpy.stack(values).ravel()


def _averages(census: Census, quantity: Program) -> np.ndarray:
    with census.scouting():
        shared = scopes.current().system(census.course.model), quantity
        rows = [call(_evaluate, known.cloud.states, shared).mean(axis=0) for known in census.catalogue.attractors]
    return np.array(rows).reshape(len(rows), int(np.prod(quantity.structure.shapes[0])))
