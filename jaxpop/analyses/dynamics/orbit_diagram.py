"""Orbit diagrams: the points that each member's attractor leaves on a section."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from jaxpop.compiler.program import Program
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs, checked_ensemble
from jaxpop.errors import InputError, positive_number, unknown_name, whole_number
from jaxpop.execution.batch import Batch, to_state
from jaxpop.execution.fields import STATUS_FIELDS, Field
from jaxpop.execution.results import collect, provenance
from jaxpop.execution.runner import Options, Runner
from jaxpop.integration.observers.events import SLOTS, Events
from jaxpop.integration.status import OK
from jaxpop.orbits.timescale import advance_each, mean_step
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model, checked_span

Quantity = str | Callable[[Any, Any], Any]

DIRECTIONS = ("up", "down")

_DEFAULT_POINTS = 200
_TRANSIENT_STEPS = {"map": 5000, "flow": 20_000}
_STEPS_PER_POINT = 250  # that are allowed, by default, in the search for events
_NUDGE = 1e-6
_AT_REST = 1e-6


def orbit_diagram(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    points: int | None = None,
    maxima: Quantity | None = None,
    section: Mapping[str, float] | Callable[[Any, Any], Any] | None = None,
    every: float | None = None,
    follow: str | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Discard `transient`, then record each member's state on a section until there are enough points.

    Give at most one of `maxima`, `section` and `every`. By default a forced model is recorded once per forcing
    period, any other map at every step, and any other flow at the maxima of its first variable.

    Args:
        time: the longest time to observe.
        transient: by default 5,000 steps of a map, or what 20,000 steps of a flow's solver cover.
        points: the most points per member: by default 200, or all in `time` if they are evenly spaced.
        maxima: record at the local maxima of this variable, or of this function `(s, p)`. A member that
            rests at an equilibrium has that as its one point.
        section: a Poincaré section: `{"z": 27}` records where z rises through 27, and a function `(s, p)`
            where it rises through 0.
        every: a stroboscopic section: record at the multiples of this time.
        follow: a parameter of the grid. Its values are visited upwards and then downwards, each run starting
            where the last one ended, which shows hysteresis. The result gains a dimension `direction`.

    Returns:
        `points` over `point` and `variable`, and their `times`, padded with NaN; how many were `found`;
        `status` and `failure_time`. A member that failed has no points.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 3.2})
        >>> sorted(jp.orbit_diagram(logistic, points=2).points.values.round(3).ravel().tolist())
        [0.513, 0.799]
    """
    checked_span(model, 1 if time is None else time, 0 if transient is None else transient)
    model.require_deterministic("orbit_diagram")
    ensemble = checked_ensemble(model, ensemble)
    runner = Runner("orbit_diagram", **options)
    if sum(choice is not None for choice in (maxima, section, every)) > 1:
        raise InputError("Give one of maxima=, section= and every=, since each chooses the points in its own way.")
    if every is not None:
        every = whole_number("every (in steps)", every) if model.kind == "map" else positive_number("every", every)
    elif maxima is None and section is None and model.forcing_period is None:
        every, maxima = (1, None) if model.kind == "map" else (None, model.layout.variables[0])
    events, title = _events(model, runner.dtype, maxima, section)
    if points is None:
        points = (
            _DEFAULT_POINTS if time is None or events else math.ceil(time / float(every or model.period() or 1) - 1e-9)
        )
    recorder = _Recorder(model, time, transient, whole_number("points", points), events, every, runner.dtype)

    fields = {
        "points": Field("the states on the section; NaN after the last", ("point", "variable"), runner.dtype),
        "times": Field("when each point was recorded", ("point",)),
        "found": Field("how many points were recorded", dtype=np.int64),
        **STATUS_FIELDS,
    }
    coords = {"point": np.arange(recorder.points), "variable": list(model.layout.variables)}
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
    )


def _events(model: Model, dtype: Any, maxima: Any, section: Any) -> tuple[Events | None, str]:
    """The observer for a section that is not evenly spaced, and the section in words."""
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
        ((given, value),) = section.items()
        level = float(as_numbers(given, value))
        kind = "angle" if model.locate(given)[0] in model.angles else "crossing"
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


@dataclass(frozen=True)
class _Recorder:
    model: Model
    time: float | None
    transient: float | None
    points: int
    events: Events | None
    every: float | None
    dtype: np.dtype

    @property
    def functions(self) -> list[Program]:
        return [self.events.quantity] if self.events else []

    def run(self, inputs: Inputs, onward: bool = False) -> dict[str, np.ndarray]:
        """The result's fields. With `onward`, also the `final` state, from which a run may start at time 0."""
        batch = Batch.start(self.model, *inputs, dtype=self.dtype)
        period = self.model.period(inputs.swept)
        if self.events is not None and batch.system.solver.adaptive:
            batch = batch.watch(self.events, np.zeros(len(batch)))  # so that one compilation serves throughout
        step = mean_step(batch) if self.transient is None or self.events else math.nan
        begin = _TRANSIENT_STEPS[self.model.kind] * step if self.transient is None else float(self.transient)
        batch = advance_each(batch, begin)
        if self.events is None:
            batch, states, times = self._evenly(batch, self.every or period)
        else:
            batch, states, times = self._at_events(batch, step, np.abs(inputs.state))
        if onward and period is not None:
            batch = advance_each(batch, np.maximum(np.ceil(batch.time / period - 1e-9) * period, batch.time))
        times = batch.or_nan(times)
        return {
            "points": np.where(np.isnan(times)[..., None], np.nan, states),
            "times": times,
            "found": np.isfinite(times).sum(axis=1),
            "status": batch.status,
            "failure_time": batch.failure_time,
            "final": batch.state,
        }

    def _evenly(self, batch: Batch, spacing: Any) -> tuple[Batch, np.ndarray, np.ndarray]:
        begin = np.asarray(batch.time)[..., None]
        spacing = np.asarray(spacing, float)[..., None]
        times = np.maximum((np.ceil(begin / spacing - 1e-9) + np.arange(self.points)) * spacing, begin)
        stop = begin + (self.time or np.inf)
        batch, points = batch.sample(np.minimum(times, stop))
        times = np.where(times < stop - 1e-9 * spacing, times, np.nan)
        return batch, to_state(batch.system, points), np.broadcast_to(times, points.shape[:2])

    def _at_events(self, batch: Batch, step: Any, size: np.ndarray) -> tuple[Batch, np.ndarray, np.ndarray]:
        """Each member advances in legs of its own, sized so that their events fit the observer's slots."""
        assert self.events is not None
        count = len(batch)
        first = batch.state
        states = np.full((count, self.points, first.shape[1]), np.nan)
        times = np.full((count, self.points), np.nan)
        now = np.full(count, batch.time)
        found = np.zeros(count, int)
        descent = np.zeros(count)
        stop = now + (self.time or _STEPS_PER_POINT * self.points * step)
        leg = np.full(count, 2 * SLOTS * step)
        while (going := (now < stop) & (found < self.points) & (batch.status == OK)).any():
            batch = dataclasses.replace(batch.watch(self.events, descent), time=now)
            moved = batch.advance(np.where(going, np.minimum(now + leg, stop), now))
            record = moved.report()
            fits = (record.total <= SLOTS) | (moved.status != OK)  # the others repeat their leg, halved
            batch = _either(fits, moved, batch)
            now = np.where(fits, moved.time, now)
            descent = np.where(fits, record.descent, descent)
            taken = np.where(fits, np.minimum(np.minimum(record.total, SLOTS), self.points - found), 0).astype(int)
            rows, slots = np.nonzero(np.arange(SLOTS) < taken[:, None])
            states[rows, found[rows] + slots] = record.states[0][rows, slots]
            times[rows, found[rows] + slots] = record.times[rows, slots]
            found += taken
            leg *= np.where(fits, np.where(going & (record.total < SLOTS // 3), 2, 1), 0.5)
        if self.events.kind == "maximum":
            last = batch.state
            resting = (found == 0) & (np.abs(last - first) <= _AT_REST * np.fmax(size, np.abs(last))).all(axis=1)
            states[resting, 0] = last[resting]
            times[resting, 0] = now[resting]
        return dataclasses.replace(batch, time=now), states, times


def _either(chosen: np.ndarray, new: Batch, old: Batch) -> Batch:
    def pick(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return dataclasses.replace(new, members=jax.tree.map(pick, new.members, old.members))


def _followed(
    recorder: _Recorder,
    ensemble: Ensemble,
    runner: Runner,
    follow: str,
    fields: Mapping[str, Field],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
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
    return collect(model, others, runner, work, swept_fields, coords, attrs, recorder.functions).transpose(
        *ensemble.dims, ...
    )
