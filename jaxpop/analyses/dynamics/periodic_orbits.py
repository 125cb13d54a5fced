"""Periodic orbits of maps and flows, stable or not."""

from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.fields import Field
from jaxpop.execution.groups import Groups, by_group
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.orbits.cycle_search import SNAPSHOTS, most_multiples, search_cycles
from jaxpop.orbits.cycles import round_trip
from jaxpop.orbits.guesses import guesses_for
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.orbits.stability import GROUP_FIELDS, stability_fields
from jaxpop.systems.model import Model

_SCATTERED = {"map": 256, "flow": 64}  # guesses, if the ensemble gives none; a turn of a flow costs far more

_FIELDS = {
    "period": Field("the least period, shortest first; NaN for padding", ("cycle",)),
    "state": Field("a point of the cycle; for a forced model, one at time 0", ("cycle", "variable")),
    "orbit": Field("the states along the cycle, from `state` on", ("cycle", "phase", "variable")),
    "multipliers": Field("the least stable first, without the 1 along an autonomous flow", ("cycle", "index"), complex),
    **stability_fields("cycle"),
    **GROUP_FIELDS,
}


@noting_doubts
def periodic_orbits(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    longest: float | None = None,
    period: float | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The periodic orbits of a map or flow, stable or not, with their Floquet multipliers.

    They are found by Newton's method on the whole turn, from many initial guesses and from later states of their
    trajectories. If the ensemble gives no guesses, some are scattered as in `jp.equilibria`. Each cycle is listed
    once, whatever its phase, at its least period. One that no guess leads to is missed.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise. If its rule uses `t`, it needs a `forcing_period`.
        ensemble: parameter values and initial guesses, from `jp.grid`, `jp.sample` or `jp.table`. Axes that set
            parameters are kept in the result. Any others give the initial guesses.
        longest: the longest period sought. By default 8 steps of a map, 8 forcing periods of a forced map, 4 of a
            forced flow, and what 1,000 steps of the solver cover for an autonomous flow.
        period: instead of `longest`, seek this least period only. For an autonomous flow it is a first guess.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", and `store` is refused.

    Returns:
        Over `cycle`: `period`, `state` by `variable`, the `orbit` over `phase` (every step of a map, 256 equal
        intervals of a flow), the complex Floquet `multipliers` by `index`, `stable`, `neutral` and
        `unstable_directions`. How many were `found`, after which the rest is padding, and whether there is a
        `continuum`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: 4 * s.x * (1 - s.x), state={"x": 0.2})
        >>> jp.periodic_orbits(logistic, longest=3).period.values.tolist()
        [1.0, 1.0, 2.0, 3.0, 3.0]
    """
    ensemble = admitted("periodic_orbits", model, ensemble)
    model = prepared("periodic_orbits", model, ensemble)
    groups = Groups(model, ensemble)
    runner = exact_runner("periodic_orbits", **options)
    groups.refuse_clashes(_FIELDS)
    if longest is not None and period is not None:
        raise InputError("Give longest= or period=, not both.")
    check = whole_number if model.kind == "map" else positive_number
    longest = None if longest is None else float(check("longest", longest))
    period = None if period is None else float(check("period", period))
    if model.sampling_period() is not None:  # to refuse a period that cannot be, before any work
        most_multiples(model, np.array(model.sampling_period(groups.inputs(range(1)).swept), ndmin=1), longest, period)
    scattered = _SCATTERED[model.kind]

    def work(span: range) -> dict[str, np.ndarray]:
        found = search_cycles(model, guesses_for(groups, span, scattered), len(span), longest, period)
        points = found.points
        columns = {
            "period": found.period,
            "state": points.state,
            "orbit": round_trip(model, points.state, found.period, points.swept),
            "multipliers": found.multipliers[:, : model.dimension - (model.sampling_period() is None)],
            **found.stability._asdict(),
        }
        return {
            **{name: by_group(points.group, len(span), values) for name, values in columns.items()},
            "found": np.bincount(points.group, minlength=len(span)),
            "continuum": found.continuum,
        }

    spans = groups.spans(runner, len(SNAPSHOTS) * (groups.starts if groups.has_starts else scattered))
    parts = [part for _, part in runner.map(work, spans)]
    attrs = provenance("periodic_orbits", model, groups.ensemble, runner, {"longest": longest, "period": period})
    coords = {"variable": list(model.layout.variables)}
    return groups.dataset(parts, _FIELDS, coords, attrs)
