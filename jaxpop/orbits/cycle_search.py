"""Search for all the cycles of a model up to some period, stable or not."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpop.errors import InputError
from jaxpop.execution.batch import Batch
from jaxpop.hints import Times
from jaxpop.orbits.curves import off_curve
from jaxpop.orbits.cycles import first_returns, least_cycles, round_trip, states_at
from jaxpop.orbits.equilibria import lexical_order
from jaxpop.orbits.guesses import Guesses, between
from jaxpop.orbits.solutions import Orbits, cycle_noise
from jaxpop.orbits.space import Space
from jaxpop.orbits.stability import Stability, multiplier_error, one_of_each
from jaxpop.orbits.timescale import mean_step
from jaxpop.systems.kinds import with_step_limit
from jaxpop.systems.model import Model

# Which periods are tried
_MULTIPLES = {"map": 8, "flow": 4}  # of the sampling period, by default; chaos has exponentially many longer cycles
_MOST_MULTIPLES = 1000  # since each one is a search of its own
_LONGEST_STEPS = 1000  # of an autonomous flow's solver, by default
_TYPED_PERIOD = 1e-3  # the error allowed in a multiple of the forcing period, which a caller types to few digits
_PERIOD_ROUND_OFF = 1e-9  # relative, at the ends of the wanted periods

# Where Newton's method starts. Early states are near unstable cycles, and late ones near stable cycles.
SNAPSHOTS = np.array([0, 0.03, 0.11, 0.37, 1.3, 3.7, 7.1, 10])  # in longest periods
_LATER_PERIODS = np.array([0, 3, 20, 101])  # in sampling periods
_RUNAWAY = 1e12  # times a variable's size: such an orbit says nothing about cycles, and is costly to follow
_RETURN_SCALES = (100, 20, 4)  # for returns within 1, 0.2 and 0.04 of the sizes: loose ones find unstable cycles
_RETURN_WAIT = 1.2  # longest periods, since a loose return may come later than the cycle's own
_NEW_RETURN = 1.01  # times the one before; a closer one leads to the same cycle
_STEP_LIMIT = 100_000  # a guess that takes more has landed where the flow is stiff
_PATIENCE = 4  # twice the usual, since these guesses are rough

# When two cycles are one. These are relative.
_SAME = 1e-7  # at least; that of two equilibria
_SAME_PER_NOISE = 100  # times the error to which a cycle is closed
_SAME_IF_DEGENERATE = 1e-3  # a multiple root is known to few digits
_NEAR_ZERO = 0.1  # of a variable's typical size, which stands in for its own at 0
_LEAST_EXTENT = 1e-3  # of a variable's size, for one that is constant on the cycle
_PROBES = 7  # about this many points of one autonomous cycle are compared with the other's curve
_ON_CURVE = 0.1  # of a piece's length: above how far the curve bulges from it


class Cycles(NamedTuple):
    points: Guesses  # on each cycle, where its first variable is largest
    period: np.ndarray
    multipliers: np.ndarray
    stability: Stability
    continuum: np.ndarray  # per group


class _Candidates(NamedTuple):
    guesses: Guesses
    periods: np.ndarray
    shortest: Times  # of the least periods that are wanted
    longest: Times


def search_cycles(model: Model, guesses: Guesses, count: int, longest: float | None, period: float | None) -> Cycles:
    """The distinct cycles that the guesses lead to, for each of `count` groups of equally many.

    `longest` and `period` are as in `jp.periodic_orbits`.
    """
    limited = with_step_limit(model, _STEP_LIMIT)
    if model.sampling_period() is None:
        return _distinct(model, *_close(limited, _free_candidates(limited, guesses, longest, period)), count)
    later, _ = _with_later_states(limited, guesses, _sampling_periods(model, guesses)[:, None] * _LATER_PERIODS)
    found = _close(limited, _sampled_candidates(model, later, longest, period))
    # Saddles lie between the other cycles.
    more = between(model, found[0], np.unique(found[0].group), len(guesses.group) // count, 0)
    more_found = _close(limited, _sampled_candidates(model, more, longest, period))
    points, orbits = jax.tree.map(lambda a, b: np.concatenate([a, b]), found, more_found)
    return _distinct(model, points, orbits, count)


def most_multiples(model: Model, periods: np.ndarray, longest: float | None, period: float | None) -> np.ndarray:
    """The greatest number of periods to try, for each member."""
    if period is not None:
        count = np.round(period / periods)
        if not np.allclose(count * periods, period, rtol=_TYPED_PERIOD, atol=0):
            raise InputError(f"period must be a multiple of the forcing period, {periods[0]:g}. Or give longest=.")
        return count
    if longest is None:
        return np.full(len(periods), _MULTIPLES[model.kind])
    count = np.floor(longest / periods + _TYPED_PERIOD)
    if ((count < 1) | (count > _MOST_MULTIPLES)).any():
        raise InputError(
            f"longest must be between {periods.max():g} and {_MOST_MULTIPLES * periods.min():g}, since every "
            f"multiple of {periods[0]:g} up to it is tried. For one longer period, give period=."
        )
    return count


def _with_later_states(model: Model, guesses: Guesses, times: np.ndarray) -> tuple[Guesses, np.ndarray]:
    """Guesses at each member's `times`, and the member that each comes from."""
    states = states_at(model, guesses.state, guesses.swept, times).reshape(-1, guesses.state.shape[1])
    sizes = np.repeat(np.maximum(guesses.typical, np.abs(guesses.state)), times.shape[1], axis=0)
    rows = np.flatnonzero((np.abs(states) < _RUNAWAY * sizes).all(axis=1))
    later = guesses.repeat(times.shape[1])._replace(state=states).take(rows)
    return later._replace(typical=np.maximum(later.typical, np.abs(later.state))), rows // times.shape[1]


def _sampling_periods(model: Model, guesses: Guesses) -> np.ndarray:
    return np.broadcast_to(np.asarray(model.sampling_period(guesses.swept)), len(guesses.group))


def _sampled_candidates(model: Model, guesses: Guesses, longest: float | None, period: float | None) -> _Candidates:
    """Every multiple of the sampling period, from every state."""
    periods = _sampling_periods(model, guesses)
    most = most_multiples(model, periods, longest, period)[:, None]
    counts = np.arange(1, most.max(initial=1) + 1)
    rows, places = np.nonzero(counts <= most if period is None else counts == most)
    tried = counts[places] * periods[rows]
    return _Candidates(guesses.take(rows), tried, tried * (period is not None), tried)


def _free_candidates(model: Model, guesses: Guesses, longest: float | None, period: float | None) -> _Candidates:
    """For an autonomous flow, whose periods are guessed from the orbits' near returns."""
    count = len(guesses.group)
    if period is not None:
        guesses, _ = _with_later_states(model, guesses, np.tile(period * SNAPSHOTS, (count, 1)))
        return _Candidates(guesses, np.full(len(guesses.group), period), 0, np.inf)
    if longest is None:
        steps = np.broadcast_to(mean_step(Batch.start(model, guesses.state, guesses.swept)), count)
        limit = _LONGEST_STEPS * np.median(steps.reshape(guesses.group[-1] + 1, -1), axis=1)[guesses.group]
    else:
        limit = np.full(count, longest)
    guesses, source = _with_later_states(model, guesses, limit[:, None] * SNAPSHOTS)
    limit = limit[source]
    if not len(limit):
        return _Candidates(guesses, limit, 0, limit)
    wait = _RETURN_WAIT * limit
    returns = [first_returns(model, guesses.state, k * guesses.typical, wait, guesses.swept) for k in _RETURN_SCALES]
    times = np.sort(np.concatenate(returns, axis=1), axis=1)
    new = np.isfinite(times) & (times > _NEW_RETURN * np.pad(times[:, :-1], ((0, 0), (1, 0))))
    rows = np.nonzero(new)[0]
    return _Candidates(guesses.take(rows), times[new], 0, limit[rows])


def _close(model: Model, candidates: _Candidates) -> tuple[Guesses, Orbits]:
    """The candidates that close with a period that is wanted, moved onto their cycles."""
    guesses, periods, shortest, longest = candidates
    orbits = least_cycles(model, guesses.state, periods, guesses.typical, guesses.swept, _PATIENCE)
    wanted = (orbits.period >= shortest * (1 - _PERIOD_ROUND_OFF)) & (
        orbits.period <= longest * (1 + _PERIOD_ROUND_OFF)
    )
    rows = np.flatnonzero(orbits.converged & wanted)
    return guesses._replace(state=orbits.state).take(rows), orbits.take(rows)


def _distinct(model: Model, guesses: Guesses, orbits: Orbits, count: int) -> Cycles:
    space = Space.of(model)
    noise = cycle_noise(model)
    periods = model.sampling_period(guesses.swept) if len(orbits.period) else 1
    stability = Stability.of(orbits.spectrum, True, multiplier_error(model, orbits.spectrum))
    if periods is None:
        marks = round_trip(model, orbits.state, orbits.period, guesses.swept)
    else:
        turns = np.round(orbits.period / periods)[:, None]
        times = np.minimum(np.arange(turns.max(initial=1)), turns - 1) * np.reshape(periods, (-1, 1))
        marks = states_at(model, orbits.state, guesses.swept, times)

    def same(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        degenerate = stability.degenerate[rows] | stability.degenerate[others]
        tolerance = np.where(degenerate, _SAME_IF_DEGENERATE, max(_SAME_PER_NOISE * noise, _SAME))
        equal = np.abs(orbits.period[rows] / orbits.period[others] - 1) <= tolerance
        mine = marks[rows[equal]]
        theirs = marks[others[equal]]
        allowed = tolerance[equal]
        size = np.abs(theirs).max(axis=1, keepdims=True) + _NEAR_ZERO * guesses.typical[others[equal], None]
        if periods is None:
            size = space.extent(theirs)[:, None] + _LEAST_EXTENT * size
            chords = space.difference(np.roll(theirs, -1, axis=1), theirs) / size
            probes = mine[:, :: mine.shape[1] // _PROBES].swapaxes(0, 1)[:, :, None]
            distances = [off_curve(space.difference(x, theirs) / size, chords) for x in probes]
            equal[equal] = np.median(distances, axis=0) < _ON_CURVE
        else:
            equal[equal] = np.abs(space.difference(mine[:, :1], theirs) / size).max(axis=2).min(axis=1) <= allowed
        return equal

    kept, continuum = one_of_each(guesses.group, count, stability.degenerate, same)
    state = marks[kept, marks[kept, :, 0].argmax(axis=1)]
    order = lexical_order(guesses.group[kept], np.column_stack([np.log(orbits.period[kept]), state]))
    kept = kept[order]
    points = guesses.take(kept)._replace(state=state[order])
    verdicts = Stability(*(field[kept] for field in stability))
    return Cycles(points, orbits.period[kept], orbits.spectrum[kept], verdicts, continuum)
