"""Lyapunov exponents, with their errors and the Kaplan-Yorke dimension."""

import dataclasses
import functools
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, whole_number
from jaxpop.execution.batch import Batch
from jaxpop.execution.columns import put, take
from jaxpop.execution.fields import STATUS_FIELDS, Field
from jaxpop.execution.results import collect, provenance, provenance_of_totals, solver_failures
from jaxpop.execution.runner import Options, Runner
from jaxpop.hints import Times
from jaxpop.integration.observers.tangent import Tangent
from jaxpop.integration.status import OK
from jaxpop.orbits.preparation import admitted, prepared_with_past
from jaxpop.orbits.scale_free import at_constant_size, is_scale_free
from jaxpop.orbits.spectrum import Spectrum, measure_spectrum, tangent_metric
from jaxpop.orbits.timescale import advance_each, mean_step, whole_steps
from jaxpop.systems.model import Model, checked_span

_DEFAULT_STEPS = 200_000  # the error of a chaotic exponent falls as the root of this, to a few parts in 1,000
_DEFAULT_TRANSIENT = 0.1  # of the observed time
_SHORT_TRANSIENT = 1 / 16  # of the observed time: too short to learn the variables' sizes from
_TRIAL = 1 / 4  # of the transient, in which they are learnt; in the rest the vectors align
_ZERO_WITHIN = 2  # errors, for an exponent in the Kaplan-Yorke dimension
_LOOKS = (0.13, 0.37, 0.71, 1)  # at the variables' sizes; uneven, so that they keep step with no cycle
_EXPONENTS_OF_THE_PAST = 5  # of a flow with delays, by default: enough for the dimension of most of their attractors
_LONGEST_PINNED = 16  # steps of a cycle that is looked for; those that round-off lands on are short
_REPELLED = np.log(1e3)  # a tangent vector's growth over the run, which neither round-off nor a neutral cycle gives
_FIELDS = {
    "exponents": Field("Lyapunov exponents per step or unit of time, largest first", ("index",)),
    "error": Field("the standard error of each exponent, or its drift if that is larger", ("index",)),
    "kaplan_yorke": Field("the Kaplan-Yorke dimension; NaN if it needs more exponents"),
    "duration": Field("the time that was observed"),
    **STATUS_FIELDS,
}


@noting_doubts
def lyapunov(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    count: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The Lyapunov spectrum of each member, with its errors and the Kaplan-Yorke dimension.

    Automatic differentiation carries tangent vectors along the trajectory. They are kept orthogonal at every step,
    are measured against each variable's own size, and align during the transient. A species that is extinct
    contributes its invasion rate. For a population without density dependence, such as a projection matrix's, the
    largest exponent is its growth rate.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise.
        ensemble: the initial conditions and parameter values, from `jp.grid`, `jp.sample` or `jp.table`. By default
            the model's own.
        time: the observed time; by default what 200,000 steps of the map or of the solver cover.
        transient: the time discarded first; by default a tenth of `time`.
        count: how many of the leading exponents to find; by default all. A flow with delays has no end of them, and
            by default gets five more than it has variables.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `exponents` (natural logarithms, largest first) and their `error`, over `index`; the dimension `kaplan_yorke`;
        the observed `duration`; `status` and `failure_time`. A member that failed has NaN. The error is the standard
        error over 16 blocks of the run, or the difference between the whole run and its second half if that is
        larger, plus the adaptive solver's share. It is infinite where a map ends exactly on a repelling point or cycle,
        as it may by round-off or underflow. That raises a `JaxpopWarning`, which is listed in `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: 4 * s.x * (1 - s.x), state={"x": 0.2})
        >>> round(jp.lyapunov(logistic).exponents.item(), 3)
        0.693
    """
    checked_span(model, 1 if time is None else time, 0 if transient is None else transient)
    ensemble = admitted("lyapunov", model, ensemble)
    asked = None if count is None else whole_number("count", count)
    wanted = asked or model.layout.size + _EXPONENTS_OF_THE_PAST
    embedding = prepared_with_past("lyapunov", model, ensemble, wanted)
    inner = embedding.model
    count = asked or (inner.dimension if embedding.is_exact else min(wanted, embedding.exponents))
    if count > inner.layout.size:
        size = inner.layout.size
        raise InputError(f"count is {count}, but {model.name!r} has {size} variables and so only {size} exponents.")
    if count > inner.dimension:  # a caller who asks for more than lie within the totals means those across them too
        inner = inner.within(None)
    runner = Runner("lyapunov", **options)

    held = functools.cache(lambda: at_constant_size(inner))

    def measured(model: Model, starts: Inputs) -> tuple[dict[str, np.ndarray], Batch]:
        batch = Batch.start(model, *starts, dtype=runner.dtype)
        batch = batch.watch(Tangent(count), tangent_metric(batch, np.abs(batch.state)))
        duration = _DEFAULT_STEPS * mean_step(batch) if time is None else float(time)
        begin = whole_steps(batch, _DEFAULT_TRANSIENT * duration) if transient is None else float(transient)
        batch = dataclasses.replace(batch, horizon=float(np.mean(begin + duration)))
        batch, found = measure_spectrum(_aligned(batch, begin, duration), duration)
        if model.kind == "map" and model is inner:  # a state that is held at one size is meant to stand still
            found.error[_is_pinned(batch, starts.state[:, : embedding.size], found, duration)] = np.inf
        found = embedding.own_exponents(found, starts)
        results = {
            **found._asdict(),
            "kaplan_yorke": kaplan_yorke(found, inner.dimension),
            "coarse": embedding.is_coarse(batch.state[:, None]),
            "duration": np.full(len(batch), duration),
            "status": batch.status,
            "failure_time": batch.failure_time,
        }
        return results, batch

    def work(span: range) -> dict[str, np.ndarray]:
        starts = embedding.lifted(ensemble.inputs(model, span))
        results, batch = measured(inner, starts)
        rows = _out_of_range(inner, starts, batch)
        if not len(rows):
            return results
        state, swept = starts.take(rows)
        again = measured(held(), Inputs(state / np.abs(state).max(axis=1, keepdims=True), swept))[0]
        sound = np.flatnonzero(again["status"] == OK)  # and not where all die within a few steps
        return put(results, rows[sound], take(again, sound))

    settings = {"time": time and float(time), "transient": transient and float(transient), "count": count}
    attrs = provenance("lyapunov", model, ensemble, runner, settings) | provenance_of_totals(inner)
    fields, doubts = embedding.with_check(_FIELDS, _doubts)
    return collect(model, ensemble, runner, work, fields, {"index": np.arange(count)}, attrs, doubts=doubts)


def _out_of_range(model: Model, starts: Inputs, ended: Batch) -> np.ndarray:
    """The numbers of the members that have overflowed or underflowed only because nothing limits their size."""
    least = np.sqrt(np.finfo(ended.system.form.dtype).tiny)  # below which a product of two variables is 0
    is_lost = ~(np.abs(ended.state).max(axis=1) > least)  # as is a failed member, whose state is NaN
    rows = np.flatnonzero(is_lost & starts.state.any(axis=1))
    stop = np.broadcast_to(ended.time, len(ended))[rows]
    return rows[is_scale_free(model, starts.take(rows), stop)] if len(rows) else rows


def _is_pinned(batch: Batch, starts: np.ndarray, found: Spectrum, duration: Times) -> np.ndarray:
    """Whether a map's member repeats itself to the last bit, though it is repelled from where it is."""
    largest = found.exponents[:, 0]
    repelled = (largest > _ZERO_WITHIN * found.error[:, 0]) & (largest * duration > _REPELLED)
    last = batch.state
    absent = last[:, : starts.shape[1]] == 0
    # Whoever leaves a species out from the start asks for its invasion rate.
    repelled &= ~(absent.any(axis=1) & (~absent | (starts == 0)).all(axis=1))
    returns = np.zeros(len(batch), bool)
    for _ in range(_LONGEST_PINNED if repelled.any() else 0):
        batch = advance_each(batch, batch.time + 1)
        returns |= (batch.state == last).all(axis=1)
    return repelled & returns


def _doubts(result: xr.Dataset) -> list[str]:
    largest = result.isel(index=0)
    # A run of one step has no error to give either.
    pinned = np.isinf(largest["error"]) & (largest["exponents"] > 0) & (largest["duration"] > 1)
    if not pinned.any():
        return solver_failures(result)
    return [
        *solver_failures(result),
        f"{int(pinned.sum()):,} of {pinned.size:,} members end exactly on a repelling point or cycle, as round-off or "
        "underflow can make them. Their exponents are not an attractor's, and their `error` is infinite. Move their "
        "starts a little, or write a population that underflows as its logarithm.",
    ]


def _aligned(start: Batch, begin: Times, duration: Times) -> Batch:
    """The members at the end of the transient, with vectors that have aligned in a metric learnt on the way."""
    # A transient that is too short to learn from is not used up by it.
    long_enough = np.ndim(begin) == np.ndim(duration) and bool(np.all(begin >= _SHORT_TRANSIENT * duration))
    trial = (begin if long_enough else _SHORT_TRANSIENT * duration) * _TRIAL
    batch = start
    largest = np.abs(start.state)
    for part in _LOOKS:
        batch = advance_each(batch, whole_steps(batch, part * trial))
        largest = np.fmax(largest, np.abs(batch.state))
    metric = tangent_metric(batch, largest)
    return advance_each((batch if long_enough else start).watch(start.observer, metric), begin)


def kaplan_yorke(spectrum: Spectrum, size: int) -> np.ndarray:
    """j + (the sum of the first j exponents) / |the next one|, for the largest j whose sum is not negative."""
    # Otherwise a limit cycle would have dimension 0 or 1 by the sign of an error.
    zero = (np.abs(spectrum.exponents) <= _ZERO_WITHIN * spectrum.error) & np.isfinite(spectrum.error)
    exponents = -np.sort(-np.where(zero, 0, spectrum.exponents), axis=1)
    sums = np.cumsum(exponents, axis=1)
    whole = (sums >= 0).sum(axis=1)
    count = exponents.shape[1]
    following = (np.arange(len(whole)), np.minimum(whole, count - 1))
    with np.errstate(all="ignore"):
        dimension = whole + 1 - sums[following] / exponents[following]
    dimension = np.where(whole < count, dimension, size if count == size else np.nan)
    return np.where(np.isnan(sums[:, -1]), np.nan, dimension)
