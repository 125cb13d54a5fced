"""Run every member for a given time."""

import math
from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.batch import Batch, to_state
from jaxpop.execution.fields import STATUS_FIELDS, Field
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import collect, provenance
from jaxpop.execution.runner import Options, Runner
from jaxpop.integration.draws import member_keys
from jaxpop.integration.observers.summary import KEEP, checked_keep, summary_observer
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model, checked_span

_FLOW_INTERVALS = 1000


def simulate(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float,
    transient: float = 0,
    keep: str | Iterable[str] = ("final",),
    every: float | None = None,
    times: Any = None,
    seed: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Discard `transient`, then observe each member for `time`: steps of a map, time units of a flow.

    Args:
        keep: any of "final", "mean", "std", "min", "max" and "trajectory". A map's statistics cover the
            states at t = transient, ..., transient + time - 1, and "final" is the next one.
        every: the trajectory's spacing. By default every step of a map, and 1,001 times of a flow.
        times: the trajectory's times instead, between `transient` and `transient + time`.
        seed: of a noisy model's draws; by default the ensemble's. `jp.sample(n)` repeats one start n times.

    Returns:
        What `keep` names, by `variable`, and each member's `status` and `failure_time`. A member that
        failed has NaN for its statistics, and in its trajectory from the failure on.

    Example:
        >>> import jaxpop as jp
        >>> halving = jp.Map(lambda s, p, t: s.x / 2, state={"x": 8.0})
        >>> jp.simulate(halving, time=3).final.item()
        1.0
    """
    begin, stop = checked_span(model, time, transient)
    ensemble = checked_ensemble(model, ensemble)
    kept = checked_keep(keep)
    runner = Runner("simulate", **options)
    coords: dict[str, Any] = {"variable": list(model.layout.variables)}
    if "trajectory" in kept:
        coords["time"] = _output_times(model, ensemble, begin, stop, every, times)
    elif every is not None or times is not None:
        raise InputError('every= and times= space the trajectory. Add "trajectory" to keep=, or leave them out.')
    observer = summary_observer(kept)
    noise_seed = checked_seed(ensemble, seed)

    def work(span: range) -> dict[str, np.ndarray]:
        batch = start_members(model, ensemble, span, noise_seed, stop, runner.dtype).advance(begin).watch(observer)
        results = {}
        if "trajectory" in kept:
            batch, points = batch.sample(coords["time"])
            results["trajectory"] = to_state(batch.system, points)
        batch = batch.advance(stop)
        for part in batch.report().values() if observer else ():
            results.update({name: batch.or_nan(values) for name, values in part.items()})
        return {**results, "final": batch.state, "status": batch.status, "failure_time": batch.failure_time}

    fields = {
        name: Field(KEEP[name], ("time", "variable") if name == "trajectory" else ("variable",), runner.dtype)
        for name in kept
    }
    settings = {"time": float(time), "transient": begin, "keep": list(kept)}
    attrs = provenance("simulate", model, ensemble, runner, settings) | {"seed": noise_seed}
    return collect(model, ensemble, runner, work, {**fields, **STATUS_FIELDS}, coords, attrs)


def checked_seed(ensemble: Ensemble, seed: Any) -> int:
    return (ensemble.seed or 0) if seed is None else whole_number("seed", seed, 0)


def start_members(
    model: Model, ensemble: Ensemble, members: range | np.ndarray, seed: int, horizon: float, dtype: np.dtype
) -> Batch:
    """These members of the ensemble at time 0, each with its own noise if the model has any."""
    keys = member_keys(seed, members) if model.noisy else None
    return Batch.start(model, *ensemble.inputs(model, members), dtype=dtype, horizon=horizon, keys=keys)


def _output_times(model: Model, ensemble: Ensemble, begin: float, stop: float, every: Any, times: Any) -> np.ndarray:
    is_map = model.kind == "map"
    if times is not None:
        if every is not None:
            raise InputError("Give every= or times=, not both.")
        chosen = np.atleast_1d(as_numbers("times", times))
        if chosen.ndim > 1 or (np.diff(chosen) <= 0).any() or chosen[0] < begin or chosen[-1] > stop * (1 + 1e-12):
            raise InputError(f"times must be a rising list between {begin:g} and {stop:g}, the observed time.")
        if is_map and (chosen != np.round(chosen)).any():
            raise InputError("times count the steps of a map. Give whole numbers.")
        return chosen.astype(np.int64) if is_map else np.minimum(chosen, stop)
    if is_map:
        spacing: float = whole_number("every (in steps)", 1 if every is None else every)
        count = math.ceil((stop - begin) / spacing)
    else:
        spacing = (stop - begin) / _FLOW_INTERVALS if every is None else positive_number("every", every)
        if every is None and model.noisy:
            # Outputs between the solver's steps would shorten them, and so change the path.
            dt = model.solver.fixed_step or spacing
            spacing = dt * math.ceil(spacing / dt - 1e-9)
        count = math.floor((stop - begin) / spacing + 1e-9) + 1
    if count > 2**24:  # the times alone may be too many to list
        require_room(
            8 * count * (1 + model.layout.size * ensemble.size),
            'Space the trajectory with every=, or keep "mean".',
        )
    spaced = np.minimum(begin + spacing * np.arange(count), stop)
    return spaced.astype(np.int64) if is_map else spaced
