"""Lyapunov exponents, with their errors and the Kaplan-Yorke dimension."""

import dataclasses
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses import pilot
from jaxpop.analyses.results import STATUS_FIELDS, Field, collect, provenance
from jaxpop.core.model import Model, checked_span
from jaxpop.core.observers.tangent import Tangent
from jaxpop.core.solvers import Iterate, Tsit5
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.errors import InputError, whole_number
from jaxpop.execution.batch import Batch
from jaxpop.execution.runner import Options, Runner

_DEFAULT_STEPS = 200_000
_BLOCKS = 16
# Where the blocks end. They are uneven, so that no period of the motion can fit them all.
_EDGES = (np.arange(1, _BLOCKS) + 0.3 * np.sin(np.arange(1, _BLOCKS) ** 2)) / _BLOCKS

_FIELDS = {
    "exponents": Field("Lyapunov exponents per step or unit of time, largest first", ("index",)),
    "error": Field("the standard error of each exponent, or its drift if that is larger", ("index",)),
    "kaplan_yorke": Field("the Kaplan-Yorke dimension; NaN if it needs more exponents"),
    "duration": Field("the time that was observed"),
    **STATUS_FIELDS,
}


class Spectrum(NamedTuple):
    exponents: np.ndarray  # (members, count), largest first
    error: np.ndarray


def lyapunov(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    count: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The Lyapunov spectrum of each member, from tangent vectors that automatic differentiation carries along.

    The vectors are kept orthogonal at every step, are measured against each variable's own size, and align
    during the transient. A species that is extinct contributes its invasion rate.

    Args:
        time: the observed time; by default what 200,000 steps of the map or of the solver cover.
        transient: the time discarded first; by default a tenth of `time`.
        count: how many of the leading exponents to find; by default all.

    Returns:
        `exponents` (natural logarithms, largest first) and their `error`, over `index`; `kaplan_yorke`;
        the observed `duration`; `status` and `failure_time`. A member that failed has NaN. The error is the
        standard error over 16 blocks of the run, or the difference between the whole run and its second half
        if that is larger, plus the adaptive solver's share.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: 4 * s.x * (1 - s.x), state={"x": 0.2})
        >>> round(jp.lyapunov(logistic).exponents.item(), 3)
        0.693
    """
    checked_span(model, 1 if time is None else time, 0 if transient is None else transient)
    model.require_deterministic("lyapunov")
    ensemble, size = checked_ensemble(model, ensemble), model.layout.size
    count = size if count is None else whole_number("count", count)
    if count > size:
        raise InputError(f"count is {count}, but {model.name!r} has {size} variables and so only {size} exponents.")
    runner = Runner("lyapunov", **options)

    def work(span: range) -> dict[str, np.ndarray]:
        batch = Batch.start(model, *ensemble.inputs(model, span))
        batch = batch.watch(Tangent(count), pilot.tangent_metric(batch, np.abs(batch.state)))
        duration = _DEFAULT_STEPS * pilot.mean_step(batch) if time is None else float(time)
        begin = pilot.on_steps(batch, 0.1 * duration) if transient is None else float(transient)
        batch = dataclasses.replace(batch, horizon=float(np.mean(begin + duration)))
        batch, found = measure_spectrum(_aligned(batch, begin, duration), duration)
        return {
            **found._asdict(),
            "kaplan_yorke": kaplan_yorke(found, size),
            "duration": np.full(len(batch), duration),
            "status": batch.status,
            "failure_time": batch.failure_time,
        }

    settings = {"time": time and float(time), "transient": transient and float(transient), "count": count}
    attrs = provenance("lyapunov", model, ensemble, runner, settings)
    return collect(model, ensemble, runner, work, _FIELDS, {"index": np.arange(count)}, attrs)


def _aligned(start: Batch, begin: Any, duration: Any) -> Batch:
    """The members at the end of the transient, with vectors that have aligned in a metric learnt on the way."""
    # A transient that is too short to learn from is not used up by it.
    long_enough = np.ndim(begin) == np.ndim(duration) and bool(np.all(begin >= duration / 16))
    trial = 0.25 * begin if long_enough else duration / 64
    batch, largest = start, np.abs(start.state)
    for part in (0.13, 0.37, 0.71, 1):
        batch = pilot.advance(batch, pilot.on_steps(batch, part * trial))
        largest = np.fmax(largest, np.abs(batch.state))
    metric = pilot.tangent_metric(batch, largest)
    return pilot.advance((batch if long_enough else start).watch(start.observer, metric), begin)


def measure_spectrum(batch: Batch, duration: Any) -> tuple[Batch, Spectrum]:
    """Advance members that a `Tangent` watches by `duration`, and give their exponents over that time."""
    begin, solver = batch.time, batch.system.solver
    offsets = [
        0 * duration,
        *(np.minimum(pilot.on_steps(batch, edge * duration), duration) for edge in _EDGES),
        duration,
    ]
    steps = batch.members.memory.attempts if solver.adaptive else 0
    growth = [batch.report()["growth"]]
    for offset in offsets[1:]:
        batch = pilot.advance(batch, begin + offset)
        growth.append(batch.report()["growth"])
    with np.errstate(all="ignore"):
        exponents, error = _estimate(np.reshape(offsets, (_BLOCKS + 1, -1, 1)), np.stack(growth))
        eps = np.finfo(batch.system.form.dtype).eps
        error += 16 * eps * np.abs(exponents)
        if isinstance(solver, Iterate):  # a derivative of 0 shows as round-off
            error[exponents < 0.9 * np.log(eps)] = np.inf
        if isinstance(solver, Tsit5):
            rtol = max(solver.rtol, 1e-5 if batch.system.form.dtype == np.float32 else 0)
            error += (10 * rtol * (batch.members.memory.attempts - steps) / duration)[:, None]
    order = np.argsort(-exponents, axis=1)
    return batch, Spectrum(*(batch.or_nan(np.take_along_axis(values, order, 1)) for values in (exponents, error)))


def _estimate(times: np.ndarray, growth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean rate of growth and its error. Both arguments have the blocks' edges on their first axis."""
    duration, lengths = times[-1], np.diff(times, axis=0)
    rate = (growth[-1] - growth[0]) / duration
    used = lengths > 0  # a run of a few steps has fewer blocks
    weights, blocks = np.where(used, 1 / lengths, 0), used.sum(axis=0)
    residuals = np.diff(growth, axis=0) - rate * lengths
    variance = (residuals * residuals * weights).sum(axis=0) / ((blocks - 1) * duration)
    half = _BLOCKS // 2
    drift = np.abs((growth[-1] - growth[half]) / (duration - times[half]) - rate)
    return rate, np.where(blocks > 1, np.fmax(np.sqrt(variance), drift), np.inf)


def kaplan_yorke(spectrum: Spectrum, size: int) -> np.ndarray:
    """j + (the sum of the first j exponents) / |the next one|, for the largest j whose sum is not negative."""
    # Otherwise a limit cycle would have dimension 0 or 1 by the sign of an error.
    zero = (np.abs(spectrum.exponents) <= 2 * spectrum.error) & np.isfinite(spectrum.error)
    exponents = -np.sort(-np.where(zero, 0, spectrum.exponents), axis=1)
    sums = np.cumsum(exponents, axis=1)
    whole, count = (sums >= 0).sum(axis=1), exponents.shape[1]
    following = (np.arange(len(whole)), np.minimum(whole, count - 1))
    with np.errstate(all="ignore"):
        dimension = whole + 1 - sums[following] / exponents[following]
    dimension = np.where(whole < count, dimension, size if count == size else np.nan)
    return np.where(np.isnan(sums[:, -1]), np.nan, dimension)
