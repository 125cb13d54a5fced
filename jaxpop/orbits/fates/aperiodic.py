"""Tell tori and chaos by their Lyapunov exponents."""

import dataclasses

import numpy as np

from jaxpop.execution.batch import Batch
from jaxpop.execution.coordinates import to_coordinates
from jaxpop.integration.observers.tangent import Tangent
from jaxpop.integration.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.snapshots import look, summary_in, uneven_times
from jaxpop.orbits.fates.trajectories import Trajectories, rows_in
from jaxpop.orbits.fates.verdicts import CHAOS, CONFIRMED, SUSPECTED, TORUS, Fates, Findings
from jaxpop.orbits.spectrum import measure_spectrum, tangent_metric
from jaxpop.orbits.timescale import whole_steps
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

_LONGEST_SPECTRUM = 2**16  # in steps; it resolves an exponent of 4e-4 per step
_ALIGNMENT = 1 / 8  # of a measurement, which the vectors get beforehand
_PAIRS = 16  # of states, from which the speed is judged
_GAP = 4  # steps between the two of a pair


def directions_along(model: Model) -> int:
    """How many exponents of zero the simplest torus has. An autonomous flow has one already on a cycle."""
    return 2 if model.sampling_period() is None else 1


def neutral_directions(growth: np.ndarray, error: np.ndarray, copies: int = 1) -> np.ndarray:
    """How many of the leading exponents are 0, from the mean growth along them and its error."""
    bounded = np.abs(growth) < thresholds.BOUNDED_GROWTH / np.sqrt(copies)
    return (bounded & (np.abs(growth) < thresholds.STANDARD_ERRORS * error + thresholds.SHEAR_GROWTH)).cumprod(1).sum(1)


def kind_of_motion(
    model: Model, growth: np.ndarray, error: np.ndarray, copies: int = 1, volume_error: float = 0.0
) -> np.ndarray:
    """TORUS, CHAOS, NOT_ATTRACTING for conservative chaos, or UNRESOLVED.

    Args:
        growth, error: a row per set: the mean growth of its `copies` along each direction, and its standard error.
        volume_error: the standard error of the growth's sum, if it is known.
    """
    slack = 1 / np.sqrt(copies)
    fastest = growth[:, 0]
    chaotic = fastest > np.maximum(thresholds.CHAOTIC_GROWTH * slack, thresholds.STANDARD_ERRORS * error[:, 0])
    volume = np.abs(growth.sum(axis=1)) if growth.shape[1] == model.layout.size else np.inf
    conservative = volume < thresholds.KEPT_VOLUME * fastest + thresholds.STANDARD_ERRORS * volume_error
    dissipative = volume > thresholds.BOUNDED_GROWTH * slack
    torus = neutral_directions(growth, error, copies) >= directions_along(model)
    return np.select([chaotic & conservative, chaotic & dissipative, torus], [NOT_ATTRACTING, CHAOS, TORUS], UNRESOLVED)


def range_change(runs: Trajectories) -> np.ndarray:
    """How far the ends of any variable's range have moved since the round before, relative to that range."""
    now, before = runs.summary, runs.earlier
    change = np.maximum(np.abs(now.low - before.low), np.abs(now.high - before.high)) / runs.extent
    around = runs.space.angle & (now.extent > thresholds.FULL_TURN)
    return np.where(runs.negligible | around, 0, change).max(axis=1)


@np.errstate(all="ignore")
def examine_aperiodic(runs: Trajectories) -> Findings:
    """The trajectories whose motion is steady, and what their exponents point to."""
    change = range_change(runs)
    due = (runs.exhausted | (runs.round_steps >= thresholds.CHAOS_STEPS)) & ~(change > thresholds.STEADY_CHAOS)
    rows = np.flatnonzero(due & runs.may_recur)
    fates = Fates.unresolved(len(rows), runs.model.layout.size)
    suspected = runs.suspected[rows]
    runs.suspected[:] = UNRESOLVED
    if not len(rows):
        return Findings(rows, fates)
    runs.slowness[rows] = _slowness(runs.take(rows))
    some = runs.take(rows)
    space = runs.space
    change = change[rows]
    extinct = space.population & some.negligible

    length = some.lasting(np.minimum(some.round_steps, _LONGEST_SPECTRUM * some.slowness))
    batch = Batch.from_coordinates(runs.model, some.coordinates, some.swept).stopping(some.runaway)
    metric = np.where(some.cut, 0, tangent_metric(batch, some.size))
    batch = batch.watch(Tangent(min(runs.model.dimension, runs.budget.exponents)), metric)
    batch, (exponents, errors) = measure_spectrum(batch.advance(whole_steps(batch, _ALIGNMENT * length)), length)
    growth = exponents * length[:, None]
    error = errors * length[:, None]
    kind = kind_of_motion(runs.model, growth, error)

    towards_absent = extinct & (np.abs(batch.report()["vectors"][:, 0]) > thresholds.INVADER_SHARE)
    invaded = towards_absent.any(axis=1) & (growth[:, 0] > thresholds.BOUNDED_GROWTH)
    sound = (batch.status == OK) & ~_sinking(some, extinct) & ~invaded
    zeros = neutral_directions(growth, error)
    contracts = (zeros < (~some.cut).sum(axis=1)) | space.angle.all()
    torus = (kind == TORUS) & contracts & (some.beside_orbit == 0) & (change < thresholds.STEADY_TORUS)
    clear = sound & (torus | ((kind != TORUS) & (some.beside_orbit < 2)))
    runs.suspected[rows] = np.where(clear, kind, UNRESOLVED)

    confirmed = clear & (kind != UNRESOLVED) & ((suspected == kind) | some.exhausted)
    confirmed &= ~torus | (some.round_steps >= thresholds.TORUS_STEPS * some.slowness)
    # A further exponent of 0 is that of a 2-torus, or of a continuum of simpler ones.
    if len(doubtful := np.flatnonzero(confirmed & torus & (zeros > directions_along(runs.model)))):
        confirmed[doubtful] = space.angle.all() | _comes_back(some.take(doubtful))

    fates = fates._replace(
        kind=kind,
        evidence=np.where(confirmed, CONFIRMED, SUSPECTED),
        state=some.state,
        exponent=exponents[:, 0],
        summary=some.summary,
        size=some.size,
        extinct=extinct,
        cut=some.cut,
    )
    steady = (kind != UNRESOLVED) & (kind != TORUS) | (change < thresholds.STEADY_ENOUGH)
    wanted = confirmed | (steady & (growth[:, 0] > -thresholds.BOUNDED_GROWTH))
    return rows_in(Findings(rows, fates), wanted)


def _slowness(runs: Trajectories) -> np.ndarray:
    """In a turn, each variable of an autonomous flow crosses its range twice."""
    if runs.model.kind == "map":
        return np.ones(len(runs))
    turn = runs.period
    if turn is None:
        batch = runs.batch()
        gap = _GAP * runs.step[:, None]
        first = gap + uneven_times(0, runs.duration / 4, _PAIRS, None)
        times = np.asarray(whole_steps(batch, np.sort(np.hstack([first - gap, first]))))
        states = look(batch, times)[1].states
        travel = np.abs(runs.space.difference(states[:, 1::2], states[:, ::2])).sum(axis=1)
        turns = 2 * runs.extent / travel * np.diff(times)[:, ::2].sum(axis=1, keepdims=True)
        moves = ~runs.negligible & (runs.summary.extent >= runs.extent)
        turn = np.ma.median(np.ma.masked_invalid(np.where(moves, turns, np.nan)), axis=1).filled(0)
    return 2 ** np.floor(np.log2(np.maximum(turn / runs.step / thresholds.STEPS_PER_TURN, 1)))


def _sinking(runs: Trajectories, extinct: np.ndarray) -> np.ndarray:
    """Near a heteroclinic cycle, a rare species keeps getting rarer. One that is emptied and refilled does not."""
    space = runs.space
    depth, before = (np.log(summary.low / runs.largest) for summary in (runs.summary, runs.earlier))
    rare = space.population & ~extinct & (depth < np.log(thresholds.EXTINCT)) & (space.proportional | (depth > -np.inf))
    return (rare & ~(depth > thresholds.DEEPENING * before)).any(axis=1)


def _comes_back(runs: Trajectories) -> np.ndarray:
    """Whether a copy that is pushed aside covers the same range after two rounds. Each round tries another push."""
    direction = np.random.default_rng(runs.rounds).choice([-1, 1], runs.model.layout.size)
    pushed = runs.space.pushed(runs.state, thresholds.LARGEST_PUSH * direction * runs.extent * ~runs.negligible)
    batch = runs.batch(to_coordinates(system_of(runs.model), pushed)).advance(runs.duration)
    summary = summary_in(runs.batch(batch.coordinates).advance(runs.duration).report())
    return range_change(dataclasses.replace(runs, earlier=summary)) < thresholds.STEADY_TORUS
