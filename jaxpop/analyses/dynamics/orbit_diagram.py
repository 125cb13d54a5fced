"""Orbit diagrams: the points that each member's attractor leaves on a section."""

import math
from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, positive_number, unknown_name, whole_number
from jaxpop.execution.fields import STATUS_FIELDS, Coords, Field
from jaxpop.execution.results import collect, provenance, solver_failures
from jaxpop.execution.runner import Options, Runner
from jaxpop.hints import Quantity, StateFunction
from jaxpop.integration.observers.events import Events
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.orbits.sections import COUNT_ROUND_OFF, SectionRecorder
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.features import require_features
from jaxpop.systems.model import Model, checked_span

DIRECTIONS = ("up", "down")

_DEFAULT_POINTS = 200  # enough for a chaotic band to look filled
_NUDGE = 1e-6  # of the way back to the initial condition: far above round-off, and too small to change a basin


@noting_doubts
def orbit_diagram(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    points: int | None = None,
    maxima: Quantity | None = None,
    section: Mapping[str, float] | StateFunction | None = None,
    every: float | None = None,
    follow: str | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The points that each member's attractor leaves on a section: over a grid of a parameter, an orbit diagram.

    Give at most one of `maxima`, `section` and `every`. By default a forced model is recorded once per forcing
    period, any other map at every step, and any other flow at the maxima of its first variable.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise.
        ensemble: the initial conditions and parameter values, from `jp.grid`, `jp.sample` or `jp.table`. By default
            the model's own.
        time: the longest time to observe. By default it follows from `points`.
        transient: the time discarded first: by default 5,000 steps of a map, or what 20,000 steps of a flow's solver
            cover.
        points: the most points per member: by default 200, or all in `time` if they are evenly spaced.
        maxima: record at the local maxima of this variable, or of this function `(s, p)`. A member that rests at an
            equilibrium has that as its one point.
        section: a Poincaré section: `{"z": 27}` records where z rises through 27, and a function `(s, p)` where it
            rises through 0.
        every: a stroboscopic section: record at the multiples of this time.
        follow: a parameter of the grid. Its values are visited upwards and then downwards, each run starting where
            the last one ended, which shows hysteresis. The result gains a dimension `direction`.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `points` over `point` and `variable`, and their `times`, padded with NaN; how many were `found`; `status` and
        `failure_time`. A member that failed has no points.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 3.2})
        >>> sorted(jp.orbit_diagram(logistic, points=2).points.values.round(3).ravel().tolist())
        [0.513, 0.799]
    """
    checked_span(model, 1 if time is None else time, 0 if transient is None else transient)
    ensemble = admitted("orbit_diagram", model, ensemble)
    model = prepared("orbit_diagram", model, ensemble)
    runner = Runner("orbit_diagram", **options)
    if sum(choice is not None for choice in (maxima, section, every)) > 1:
        raise InputError("Give one of maxima=, section= and every=, since each chooses the points in its own way.")
    if every is not None:
        every = whole_number("every (in steps)", every) if model.kind == "map" else positive_number("every", every)
    elif maxima is None and section is None and model.forcing_period is None:
        if model.kind == "map":
            every = 1
        else:
            maxima = model.layout.variables[0]
    events, title = _events(model, runner.dtype, maxima, section)
    if points is None:
        if time is None or events:
            points = _DEFAULT_POINTS
        else:
            points = math.ceil(time / float(every or model.period() or 1) - COUNT_ROUND_OFF)
    recorder = SectionRecorder(model, time, transient, whole_number("points", points), events, every, runner.dtype)

    fields = {
        "points": Field("the states on the section; NaN after the last", ("point", "variable"), runner.dtype),
        "times": Field("when each point was recorded", ("point",)),
        "found": Field("how many points were recorded", dtype=np.int64),
        **STATUS_FIELDS,
    }
    coords: Coords = {"point": np.arange(recorder.points), "variable": list(model.layout.variables)}
    settings = {
        "time": time and float(time),
        "transient": transient and float(transient),
        "points": recorder.points,
        "every": every,
        "follow": follow,
        "section": title,
    }
    attrs = provenance("orbit_diagram", model, ensemble, runner, settings)
    attrs["section"] = title or ("iterates" if every == 1 and model.kind == "map" else "stroboscopic")
    if follow is not None:
        require_features("orbit_diagram with follow=", model, "Leave follow= out.")
        return _followed(recorder, ensemble, runner, follow, fields, coords, attrs)
    return collect(
        model,
        ensemble,
        runner,
        lambda span: recorder.run(ensemble.inputs(model, span)),
        fields,
        coords,
        attrs,
        recorder.functions,
        solver_failures,
    )


def _events(
    model: Model, dtype: np.dtype, maxima: Quantity | None, section: Mapping[str, float] | StateFunction | None
) -> tuple[Events | None, str]:
    """The observer for a section that is not evenly spaced, and the section in words."""
    given: Quantity
    if maxima is not None:
        given = maxima
        level = 0.0
        kind = "maximum"
        title = "maxima" if callable(maxima) else f"maxima of {maxima}"
    elif section is None:
        return None, ""
    elif callable(section):
        given = section
        level = 0.0
        kind = "crossing"
        title = "Poincaré section"
    elif isinstance(section, Mapping) and len(section) == 1 and np.ndim(next(iter(section.values()))) == 0:
        ((variable, value),) = section.items()
        given = variable
        level = float(as_numbers(variable, value))
        kind = "angle" if model.locate(variable)[0] in model.angles else "crossing"
        title = f"{given} rising through {level!r}"
    else:
        raise InputError(
            f'section must be one variable and its level, as in {{"x": 0}}, or a function (s, p), not {section!r:.60}.'
        )
    name = "maxima" if kind == "maximum" else "section"
    quantity = model.quantity(given, dtype, f"The function in {name}=")
    if math.prod(quantity.structure.shapes[0]) != 1:
        raise InputError(
            f'{name}= needs one number, not shape {quantity.structure.shapes[0]}. Name an element, as in "N[0]".'
        )
    return Events(quantity, level, kind), title


def _followed(
    recorder: SectionRecorder,
    ensemble: Ensemble,
    runner: Runner,
    follow: str,
    fields: Mapping[str, Field],
    coords: Coords,
    attrs: Mapping[str, object],
) -> xr.Dataset:
    """Sweep one dimension in order, for all members of the other dimensions at once."""
    model = recorder.model
    coordinates = ensemble.coordinates(recorder.model)
    choices = [name for name in ensemble.swept_parameters(model) if name in ensemble.dims and name in coordinates]
    if follow not in choices:
        raise unknown_name(follow, choices, "parameter of the grid in follow=")
    place = ensemble.dims.index(follow)
    values = coordinates[follow][1]
    others = Ensemble(ensemble.axes[:place] + ensemble.axes[place + 1 :])
    stride = math.prod(ensemble.shape[place + 1 :])
    rising = np.argsort(values, kind="stable")

    def work(span: range) -> dict[str, np.ndarray]:
        outer, inner = np.divmod(np.arange(span.start, span.stop), stride)
        results: dict[str, np.ndarray] = {}
        last = None
        for direction, positions in enumerate((rising, rising[::-1])):
            for position in positions:
                state, swept = ensemble.inputs(model, (outer * len(values) + position) * stride + inner)
                if last is not None:
                    # The nudge lets a member leave a state that has lost its stability, or a species return.
                    state = np.where(np.isnan(last), state, last + _NUDGE * (state - last))
                run = recorder.run(Inputs(state, swept), onward=True)
                last = run["final"]
                for name, field in fields.items():
                    if name not in results:
                        results[name] = np.empty((len(span), len(values), 2, *run[name].shape[1:]), field.dtype)
                    results[name][:, position, direction] = run[name]
        return results

    swept_fields = {name: field._replace(dims=(follow, "direction", *field.dims)) for name, field in fields.items()}
    coords = {follow: values, "direction": list(DIRECTIONS), **coords}
    result = collect(model, others, runner, work, swept_fields, coords, attrs, recorder.functions)
    return result.transpose(*ensemble.dims, ...)
