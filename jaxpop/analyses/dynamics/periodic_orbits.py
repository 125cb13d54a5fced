"""Periodic orbits of maps and flows, stable or not."""

from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import xarray as xr

from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.batch import Batch
from jaxpop.execution.fields import Field
from jaxpop.execution.groups import Groups, by_group
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.orbits.curves import off_curve
from jaxpop.orbits.cycles import first_returns, least_cycles, round_trip, states_at
from jaxpop.orbits.equilibria import lexical_order
from jaxpop.orbits.guesses import Guesses, between, guesses_for
from jaxpop.orbits.solutions import Orbits, cycle_noise
from jaxpop.orbits.space import Space
from jaxpop.orbits.stability import GROUP_FIELDS, Stability, multiplier_error, one_of_each, stability_fields
from jaxpop.orbits.timescale import mean_step, require_repeating_rule, sampling_period
from jaxpop.systems.model import Model, checked_span, with_step_limit

_SCATTERED = {"map": 256, "flow": 64}
_MULTIPLES = {"map": 8, "flow": 4}
_MOST_MULTIPLES = 1000
_LONGEST_STEPS = 1000
_STEP_LIMIT = 100_000
_PATIENCE = 4
_LATER_PERIODS = np.array([0, 3, 20, 101])
_SNAPSHOTS = np.array([0, 0.03, 0.11, 0.37, 1.3, 3.7, 7.1, 10])  # in longest periods

_FIELDS = {
    "period": Field("the least period, shortest first; NaN for padding", ("cycle",)),
    "state": Field("a point of the cycle; for a forced model, one at time 0", ("cycle", "variable")),
    "orbit": Field("the states along the cycle, from `state` on", ("cycle", "phase", "variable")),
    "multipliers": Field("the least stable first, without the 1 along an autonomous flow", ("cycle", "index"), complex),
    **stability_fields("cycle"),
    **GROUP_FIELDS,
}


class _Candidates(NamedTuple):
    guesses: Guesses
    periods: np.ndarray
    shortest: Any  # of the least periods that are wanted
    longest: Any


def periodic_orbits(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    longest: float | None = None,
    period: float | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Cycles, by Newton's method on the whole turn, from many starts and from later states of their orbits.

    Each cycle is listed once, whatever its phase, at its least period. Axes that set parameters are kept in
    the result. The other axes are the starts; without any, some are scattered as in `equilibria`. A cycle
    that no start leads to is missed.

    Args:
        longest: the longest period sought. By default 8 steps of a map, 8 forcing periods of a forced map,
            4 of a forced flow, and what 1,000 steps of the solver cover for an autonomous flow.
        period: seek this least period only. For an autonomous flow it is a first guess instead.

    Returns:
        Over `cycle`: `period`, `state` by `variable`, the `orbit` over `phase` (every step of a map, 256 equal
        intervals of a flow), complex `multipliers` by `index`, `stable`, `neutral` and `unstable_directions`.
        How many were `found`, after which the rest is padding, and whether there is a `continuum`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: 4 * s.x * (1 - s.x), state={"x": 0.2})
        >>> jp.periodic_orbits(logistic, longest=3).period.values.tolist()
        [1.0, 1.0, 2.0, 3.0, 3.0]
    """
    checked_span(model, 1)
    require_repeating_rule(model, "periodic_orbits")
    groups = Groups(model, checked_ensemble(model, ensemble))
    runner = exact_runner("periodic_orbits", **options)
    groups.refuse_clashes(_FIELDS)
    if longest is not None and period is not None:
        raise InputError("Give longest= or period=, not both.")
    check: Any = whole_number if model.kind == "map" else positive_number
    longest, period = (None if v is None else float(check(n, v)) for n, v in (("longest", longest), ("period", period)))
    if sampling_period(model) is not None:
        _multiples(model, np.array(sampling_period(model, groups.inputs(range(1)).swept), ndmin=1), longest, period)
    limited = with_step_limit(model, _STEP_LIMIT)
    scattered = _SCATTERED[model.kind]

    def work(span: range) -> dict[str, np.ndarray]:
        starts = guesses_for(groups, span, scattered)
        if sampling_period(model) is None:
            return _distinct(model, *_close(limited, _free_candidates(limited, starts, longest, period)), len(span))
        later = _with_later_states(limited, starts, _sampling_periods(model, starts)[:, None] * _LATER_PERIODS)[0]
        found = _close(limited, _sampled_candidates(model, later, longest, period))
        # Saddles lie between the other cycles.
        more = between(model, found[0], np.unique(found[0].group), len(starts.group) // len(span), 0)
        more_found = _close(limited, _sampled_candidates(model, more, longest, period))
        guesses, orbits = jax.tree.map(lambda a, b: np.concatenate([a, b]), found, more_found)
        return _distinct(model, guesses, orbits, len(span))

    spans = groups.spans(runner, len(_SNAPSHOTS) * (groups.starts if groups.has_starts else scattered))
    attrs = provenance("periodic_orbits", model, groups.ensemble, runner, {"longest": longest, "period": period})
    coords = {"variable": list(model.layout.variables)}
    return groups.dataset([part for _, part in runner.map(work, spans)], _FIELDS, coords, attrs)


def _multiples(model: Model, periods: np.ndarray, longest: float | None, period: float | None) -> np.ndarray:
    """The greatest number of periods to try, for each member."""
    if period is not None:
        count = np.round(period / periods)
        if not np.allclose(count * periods, period, rtol=1e-3, atol=0):
            raise InputError(f"period must be a multiple of the forcing period, {periods[0]:g}. Or give longest=.")
        return count
    count = np.full(len(periods), _MULTIPLES[model.kind]) if longest is None else np.floor(longest / periods + 1e-3)
    if ((count < 1) | (count > _MOST_MULTIPLES)).any():
        raise InputError(
            f"longest must be between {periods.max():g} and {_MOST_MULTIPLES * periods.min():g}, since every "
            f"multiple of {periods[0]:g} up to it is tried. For one longer period, give period=."
        )
    return count


def _with_later_states(model: Model, guesses: Guesses, times: np.ndarray) -> tuple[Guesses, np.ndarray]:
    """Guesses at each member's `times`, and the member that each comes from."""
    states = states_at(model, guesses.state, guesses.swept, times).reshape(-1, guesses.state.shape[1])
    # An orbit that runs away says nothing about cycles, and is costly to follow.
    sizes = np.repeat(np.maximum(guesses.typical, np.abs(guesses.state)), times.shape[1], axis=0)
    rows = np.flatnonzero((np.abs(states) < 1e12 * sizes).all(axis=1))
    later = guesses.repeat(times.shape[1])._replace(state=states).take(rows)
    return later._replace(typical=np.maximum(later.typical, np.abs(later.state))), rows // times.shape[1]


def _sampling_periods(model: Model, guesses: Guesses) -> np.ndarray:
    return np.broadcast_to(np.asarray(sampling_period(model, guesses.swept)), len(guesses.group))


def _sampled_candidates(model: Model, guesses: Guesses, longest: float | None, period: float | None) -> _Candidates:
    """Every multiple of the sampling period, from every state."""
    periods = _sampling_periods(model, guesses)
    most = _multiples(model, periods, longest, period)[:, None]
    counts = np.arange(1, most.max(initial=1) + 1)
    rows, places = np.nonzero(counts <= most if period is None else counts == most)
    tried = counts[places] * periods[rows]
    return _Candidates(guesses.take(rows), tried, tried * (period is not None), tried)


def _free_candidates(model: Model, guesses: Guesses, longest: float | None, period: float | None) -> _Candidates:
    """For an autonomous flow, whose periods are guessed from the orbits' near returns."""
    count = len(guesses.group)
    if period is not None:
        guesses, _ = _with_later_states(model, guesses, np.tile(period * _SNAPSHOTS, (count, 1)))
        return _Candidates(guesses, np.full(len(guesses.group), period), 0, np.inf)
    if longest is None:
        steps = np.broadcast_to(mean_step(Batch.start(model, guesses.state, guesses.swept)), count)
        limit = _LONGEST_STEPS * np.median(steps.reshape(guesses.group[-1] + 1, -1), axis=1)[guesses.group]
    else:
        limit = np.full(count, longest)
    guesses, source = _with_later_states(model, guesses, limit[:, None] * _SNAPSHOTS)
    limit = limit[source]
    if not len(limit):
        return _Candidates(guesses, limit, 0, limit)
    # Within 1, 0.2, 0.04 and 0.01 of the variables' sizes, and closer: loose returns find the unstable cycles.
    returns = [
        first_returns(model, guesses.state, k * guesses.typical, 1.2 * limit, guesses.swept) for k in (100, 20, 4)
    ]
    times = np.sort(np.concatenate(returns, axis=1), axis=1)
    new = np.isfinite(times) & (times > 1.01 * np.pad(times[:, :-1], ((0, 0), (1, 0))))
    rows = np.nonzero(new)[0]
    return _Candidates(guesses.take(rows), times[new], 0, limit[rows])


def _close(model: Model, candidates: _Candidates) -> tuple[Guesses, Orbits]:
    """The candidates that close with a period that is wanted, moved onto their cycles."""
    guesses, periods, shortest, longest = candidates
    orbits = least_cycles(model, guesses.state, periods, guesses.typical, guesses.swept, _PATIENCE)
    wanted = (orbits.period >= shortest * (1 - 1e-9)) & (orbits.period <= longest * (1 + 1e-9))
    rows = np.flatnonzero(orbits.converged & wanted)
    return guesses._replace(state=orbits.state).take(rows), orbits.take(rows)


def _distinct(model: Model, guesses: Guesses, orbits: Orbits, count: int) -> dict[str, np.ndarray]:
    space = Space.of(model)
    noise = cycle_noise(model)
    periods = sampling_period(model, guesses.swept) if len(orbits.period) else 1
    stability = Stability.of(orbits.spectrum, True, multiplier_error(model, orbits.spectrum))
    if periods is None:
        marks = round_trip(model, orbits.state, orbits.period, guesses.swept)
    else:
        turns = np.round(orbits.period / periods)[:, None]
        times = np.minimum(np.arange(turns.max(initial=1)), turns - 1) * np.reshape(periods, (-1, 1))
        marks = states_at(model, orbits.state, guesses.swept, times)

    def same(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        tolerance = np.where(stability.degenerate[rows] | stability.degenerate[others], 1e-3, max(100 * noise, 1e-7))
        equal = np.abs(orbits.period[rows] / orbits.period[others] - 1) <= tolerance
        mine = marks[rows[equal]]
        theirs = marks[others[equal]]
        allowed = tolerance[equal]
        size = np.abs(theirs).max(axis=1, keepdims=True) + 0.1 * guesses.typical[others[equal], None]
        if periods is None:
            size = space.extent(theirs)[:, None] + 1e-3 * size
            chords = space.difference(np.roll(theirs, -1, axis=1), theirs) / size
            probes = mine[:, :: mine.shape[1] // 7].swapaxes(0, 1)[:, :, None]
            equal[equal] = (
                np.median([off_curve(space.difference(x, theirs) / size, chords) for x in probes], axis=0) < 0.1
            )
        else:
            equal[equal] = np.abs(space.difference(mine[:, :1], theirs) / size).max(axis=2).min(axis=1) <= allowed
        return equal

    kept, continuum = one_of_each(guesses.group, count, stability.degenerate, same)
    # Of a cycle's points, the one where the first variable is largest.
    state = marks[kept, marks[kept, :, 0].argmax(axis=1)]
    order = lexical_order(guesses.group[kept], np.column_stack([np.log(orbits.period[kept]), state]))
    kept = kept[order]
    state = state[order]
    found = guesses.take(kept)
    period = orbits.period[kept]
    columns = {
        "period": period,
        "state": state,
        "orbit": round_trip(model, state, period, found.swept),
        "multipliers": orbits.spectrum[kept],
        **{name: values[kept] for name, values in stability._asdict().items()},
    }
    return {
        **{name: by_group(found.group, count, values) for name, values in columns.items()},
        "found": np.bincount(found.group, minlength=count),
        "continuum": continuum,
    }
