"""Follow starts in rounds of doubling length, and retire each as soon as its fate is clear.

Points and cycles are made exact by Newton's method and judged by their multipliers. Only what is left pays for
tangent vectors.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.analyses import pilot
from jaxpop.analyses.lyapunov import measure_spectrum
from jaxpop.analyses.recurrence.newton import Orbits, cycle_noise, polish_equilibria
from jaxpop.analyses.recurrence.returns import first_returns
from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.recurrence.timebase import beat
from jaxpop.analyses.regimes.fates import CHAOS, CYCLE, EXTINCTION, POINT, TORUS, Fates
from jaxpop.analyses.solutions.cycles import least_cycles, round_trip, with_step_limit
from jaxpop.analyses.solutions.groups import rows_of
from jaxpop.core.model import Model
from jaxpop.core.observers import Several
from jaxpop.core.observers.extrema import Extrema
from jaxpop.core.observers.faintest import Faintest
from jaxpop.core.observers.moments import Moments
from jaxpop.core.observers.tangent import Tangent
from jaxpop.core.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.ensembles.base import Inputs
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch, to_state

_FIRST_STEPS = 1024
_ROUNDS = {"map": 10, "flow": 8}
_RIVAL_ROUNDS = 8
_FIRST_SPECTRUM = 2  # the first round in which exponents are measured
_FIRST_TORUS = 4
_LONGEST_SPECTRUM = 6  # the round after which the exponents' run grows no longer
_LONGEST_CYCLE = {"map": 512, "flow": 8192}  # in steps
_EXPONENTS = 4

_NUDGE = 1e-9
_NEAR = 1e-4  # to a stable solution, for a start to count as arrived
_RARE = 1e-12
_UNDERFLOWING = 1e-250


class Runs(NamedTuple):
    """The starts that are still undecided."""

    rows: np.ndarray
    points: np.ndarray
    swept: dict[str, np.ndarray]
    largest: np.ndarray  # the greatest magnitude of each variable so far
    faintest: np.ndarray  # the least value above 0 so far; 0 for a flow
    step: np.ndarray  # the time that a step covers
    left: np.ndarray  # of the time allowed
    features: np.ndarray  # over the last round
    earlier: np.ndarray  # over the one before
    suspected: np.ndarray  # the regime that the last round's exponents pointed to
    doubt: np.ndarray  # whether a solution close by could be mistaken for a torus (1), or for chaos too (2)

    def take(self, chosen: np.ndarray) -> "Runs":
        return jax.tree.map(lambda x: x[chosen], self)


class Classifier:
    def __init__(self, model: Model, starts: int, time: float | None, transient: float) -> None:
        self.model, self.space, self.starts, self.time, self.transient = model, Space.of(model), starts, time, transient
        faintest = {"faintest": Faintest()} if model.kind == "map" else {}
        self.summary = Several({"extrema": Extrema(), "moments": Moments(), **faintest})
        self.limited = with_step_limit(model, 20 * _LONGEST_CYCLE["flow"])
        # A proportional variable that nobody declared positive counts as a population too, if none is.
        self.population = self.space.positive if self.space.positive.any() else self.space.proportional

    @np.errstate(all="ignore")
    def run(self, inputs: Inputs) -> Fates:
        """The fates of whole groups of starts."""
        fates, runs = Fates.unknown(*inputs.state.shape), self._begin(inputs)
        if self.transient:
            runs = self._observe(runs, fates, self._whole_beats(runs, np.full(len(runs.rows), self.transient)))
            runs = runs._replace(left=np.full(len(runs.rows), self.time or np.inf))
        number = 0
        while len(runs.rows):
            length = self._whole_beats(runs, np.minimum(_FIRST_STEPS * 2.0**number * runs.step, runs.left))
            runs = self._observe(runs, fates, length)
            if self.time is None and number + 1 == _ROUNDS[self.model.kind]:
                runs = runs._replace(left=np.zeros(len(runs.rows)))
            for settle in (self._points, self._cycles):
                runs = settle(runs, fates) if len(runs.rows) else runs
            if (due := (runs.left <= 0) | (number >= _FIRST_SPECTRUM)).any():
                runs.suspected[due] = self._irregular(runs.take(due), fates, number)
            runs = runs.take(self._undecided(fates, number)[runs.rows] & (runs.left > 0))
            number += 1
        return fates

    def _undecided(self, fates: Fates, number: int) -> np.ndarray:
        """Chaos beside another attractor may be a transient on the way there, so it is followed for longer."""
        regime = fates.regime.reshape(-1, self.starts)
        rival = ((regime >= 0) & (regime != CHAOS)).any(axis=1, keepdims=True) & (number + 1 < _RIVAL_ROUNDS)
        return ((regime == UNRESOLVED) | ((regime == CHAOS) & rival)).ravel()

    def _begin(self, inputs: Inputs) -> Runs:
        state, (count, size) = inputs.state, inputs.state.shape
        largest = pilot.tangent_metric(Batch.start(self.model, *inputs), np.abs(state))
        # Off any invariant set, such as the absence of a species, so that only attractors are reached.
        state = state + _NUDGE * _pattern(size) * np.where(state == 0, largest, state)
        batch = Batch.start(self.model, state, inputs.swept).watch(self.summary)
        step, unseen = np.full(count, pilot.mean_step(batch)), np.full((count, 3, size), np.nan)
        left, none = np.full(count, self.time or np.inf), np.full(count, UNRESOLVED)
        faintest = np.full((count, size), np.inf if self.model.kind == "map" else 0)
        known = (np.arange(count), batch.points, inputs.swept, largest, faintest, step, left)
        return Runs(*known, features=unseen, earlier=unseen, suspected=none, doubt=0 * none)

    def _whole_beats(self, runs: Runs, length: np.ndarray) -> np.ndarray:
        """Each round starts at time 0 again, so a forced model must be back at that phase."""
        period = beat(self.model, runs.swept)
        return length if period is None else np.maximum(np.ceil(length / period - 1e-9), 1) * period

    def _observe(self, runs: Runs, fates: Fates, length: np.ndarray) -> Runs:
        """Run for `length`, and retire the starts that fail."""
        batch = Batch.from_points(self.model, runs.points, runs.swept).watch(self.summary).advance(length)
        report = batch.report()
        features, step = _features(report), runs.step
        runs = runs._replace(faintest=np.minimum(runs.faintest, report.get("faintest", 0)))
        if self.model.solver.adaptive:
            step = np.minimum(length / batch.members.memory.attempts, 4 * step)
        failed = batch.status != OK
        fates.record(runs.rows[failed], regime=batch.status[failed])
        largest = np.maximum(runs.largest, np.abs(features).max(axis=1))
        # Round-off can put an orbit exactly on an unstable set.
        logged = self.model.layout.per_variable(batch.system.form.logged)
        points = batch.points * (1 + 1e-3 * _NUDGE * _pattern(largest.shape[1]) * ~logged)
        runs = runs._replace(points=points, largest=largest, step=step, left=runs.left - length, doubt=0 * runs.doubt)
        return runs._replace(features=features, earlier=runs.features).take(~failed)

    def _state(self, runs: Runs) -> np.ndarray:
        """Without the species that stayed negligible for the whole round, whose rates may be all round-off."""
        state = to_state(scopes.current().system(self.model), runs.points)
        return np.where(self.space.proportional & self._negligible(runs), 0, state)

    def _negligible(self, runs: Runs) -> np.ndarray:
        return np.abs(runs.features).max(axis=1) <= _RARE * runs.largest

    def _wiped_out(self, runs: Runs) -> np.ndarray:
        """Populations that the rule itself has set to 0. They are gone for good, even if they could invade."""
        return self.population & (runs.features == 0).all(axis=1) & (runs.faintest > _UNDERFLOWING)

    def _among_survivors(self, orbits: Orbits, wiped_out: np.ndarray) -> Orbits:
        """With the multipliers that are left when those populations cannot come back."""
        rows, spectrum = np.flatnonzero(orbits.converged & wiped_out.any(axis=1)), orbits.spectrum.copy()
        if len(rows):
            left_out = wiped_out[rows, :, None] | wiped_out[rows, None, :]
            values = np.linalg.eigvals(np.where(left_out, 0, np.nan_to_num(orbits.jacobian[rows])))
            spectrum[rows] = np.take_along_axis(values, np.argsort(-np.abs(values), axis=1), axis=1)
        return orbits._replace(spectrum=spectrum)

    def _sizes(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """Each variable's magnitude, and the range that it covers. Neither falls to 0 as the variable does."""
        size = np.where(self.space.angle, 1, np.maximum(np.abs(runs.features).max(axis=1), 1e-3 * runs.largest))
        return size, np.maximum(runs.features[:, 2] - runs.features[:, 0], 1e-3 * size)

    def _distance(self, state: np.ndarray, orbits: Orbits, size: np.ndarray) -> np.ndarray:
        distance = np.abs(self.space.difference(state, orbits.state) / self.space.local_scale(orbits.state, size))
        return np.where(orbits.converged, distance.max(axis=1), np.inf)

    def _points(self, runs: Runs, fates: Fates) -> Runs:
        if self.model.forcing_period is not None:
            return runs
        state, (size, _) = self._state(runs), self._sizes(runs)
        orbits = self._among_survivors(polish_equilibria(self.model, state, size, runs.swept), self._wiped_out(runs))
        distance, rate = self._distance(state, orbits, size), orbits.rates[:, 0]
        # A rate too small to act in the steps taken is too small to trust.
        stable = orbits.converged & (rate * runs.step < -1e-11)
        arrived, x = stable & (distance < _NEAR), orbits.state
        extinct = self.population & (np.abs(x) <= _RARE * runs.largest)
        fates.record(
            runs.rows[arrived],
            regime=np.where(self._all_gone(extinct), EXTINCTION, POINT)[arrived],
            lyapunov=rate[arrived],
            extinct=extinct[arrived],
            features=x[arrived, None],
            tolerance=1e-6 * (np.abs(x) + 1e-3 * size)[arrived],
        )
        # A slow spiral has the exponents of a torus.
        slow = stable & (rate * runs.step > -1e-4)
        return runs._replace(doubt=np.where(distance < _NEAR, 2, slow)).take(~arrived)

    def _all_gone(self, extinct: np.ndarray) -> np.ndarray:
        """Extinction is for declared populations: x = 0 may be any other model's ordinary rest."""
        return self.space.positive.any() & (extinct == self.population).all(axis=1)

    def _cycles(self, runs: Runs, fates: Fates) -> Runs:
        model, state, (size, extent) = self.limited, self._state(runs), self._sizes(runs)
        longest = _LONGEST_CYCLE[model.kind] * runs.step
        if (period := beat(model, runs.swept)) is not None:
            longest = np.maximum(longest, 16 * period)
        returns = first_returns(model, state, extent, longest, runs.swept)
        done, doubt, tried = np.zeros(len(state), bool), runs.doubt.copy(), np.zeros(len(state))
        for guess in returns.T[::-1]:  # the closest return first
            rows = np.flatnonzero(~done & np.isfinite(guess) & ~np.isclose(guess, tried, rtol=1e-3, atol=0))
            tried = guess
            if not len(rows):
                continue
            orbits = least_cycles(model, state[rows], guess[rows], extent[rows], rows_of(runs.swept, rows))
            orbits = self._among_survivors(orbits, self._wiped_out(runs)[rows])
            distance = self._distance(state[rows], orbits, size[rows])
            leading = orbits.spectrum[:, 0] if orbits.spectrum.shape[1] else np.zeros(len(rows))
            margin = max(10 * cycle_noise(model), 1e-7)
            stable, neutral = np.abs(leading) < 1 - margin, np.abs(np.abs(leading) - 1) <= margin
            # A fixed point is for `_points` to judge, and a rational rotation is not a cycle that attracts.
            arrived = (distance < _NEAR) & ((orbits.period > 1) | (period is None) | (model.forcing_period is not None))
            doubt[rows] = np.maximum(doubt[rows], (distance < 0.02) & (stable | (leading.imag == 0)))
            doubt[rows[(distance < 1e-8) & ~stable]] = 2
            fates.record(runs.rows[rows[arrived & neutral]], regime=NOT_ATTRACTING)
            if (chosen := arrived & stable).any():
                self._record_cycles(runs.take(rows[chosen]), orbits.take(chosen), fates)
            done[rows] = arrived & (stable | neutral)
        return runs._replace(doubt=doubt).take(~done)

    def _record_cycles(self, runs: Runs, orbits: Orbits, fates: Fates) -> None:
        batch = Batch.start(self.model, orbits.state, runs.swept).watch(self.summary).advance(orbits.period)
        features, period = _features(batch.report()), beat(self.model, runs.swept)
        size, extent = np.abs(features).max(axis=1), features[:, 2] - features[:, 0]
        if period is None:
            path = round_trip(self.model, orbits.state, orbits.period, runs.swept)
            rising = self.space.difference(np.roll(path, -1, axis=1), path) > 0
            peaks = (np.roll(rising, 1, axis=1) & ~rising).sum(axis=1)
            counted = (peaks > 0) & (extent > 1e-6 * size) & (size > _RARE * runs.largest)
            order = np.where(counted.any(axis=1), np.where(counted, peaks, path.shape[1]).min(axis=1), 1)
        else:
            order = np.round(orbits.period / period)
        extinct = self.population & (size <= _RARE * runs.largest)
        # An angle that goes right round has no mean to speak of.
        around = self.space.angle & (extent > 6)
        fates.record(
            runs.rows,
            regime=np.where(self._all_gone(extinct), EXTINCTION, CYCLE),
            period=orbits.period,
            order=order,
            lyapunov=0 if period is None else orbits.rates[:, 0],
            extinct=extinct,
            features=features,
            tolerance=np.where(around, np.inf, 1e-3 * extent + 1e-6 * size + _RARE * runs.largest),
        )

    def _irregular(self, runs: Runs, fates: Fates, number: int) -> np.ndarray:
        """Judge by the exponents, and return the regime that they point to, sure or not."""
        model, (size, extent), is_free = self.model, self._sizes(runs), beat(self.model) is None
        length = self._whole_beats(runs, _FIRST_STEPS * 2.0 ** min(number, _LONGEST_SPECTRUM) * runs.step)
        count, wiped_out = min(model.layout.size, _EXPONENTS), self._wiped_out(runs)
        batch = Batch.from_points(model, runs.points, runs.swept)
        batch = batch.watch(Tangent(count), np.where(wiped_out, 0, pilot.tangent_metric(batch, size)))
        batch, (exponents, error) = measure_spectrum(batch.advance(pilot.on_steps(batch, length / 8)), length)
        growth = exponents * length[:, None]

        extinct = self.population & self._negligible(runs)
        change = np.abs(runs.features - runs.earlier)[:, ::2].max(axis=1) / extent
        change = np.where(extinct | (self.space.angle & (extent > 6)), 0, change).max(axis=1)
        # Near a heteroclinic cycle, a rare species keeps getting rarer. One that is emptied and refilled does not.
        depth, before = (np.log(features[:, 0] / runs.largest) for features in (runs.features, runs.earlier))
        rare = self.population & ~extinct & (depth < np.log(_RARE)) & (self.space.proportional | (depth > -np.inf))
        sinking = (rare & ~(depth > 1.5 * before)).any(axis=1)
        # Growth towards an absent species is its invasion, not chaos.
        returning = (extinct & (np.abs(batch.report()["vectors"][:, 0]) > 1e-6) & (growth[:, :1] > 10)).any(axis=1)
        sound = ~sinking & ~returning & (batch.status == OK)

        chaotic = sound & (exponents[:, 0] > 3 * error[:, 0]) & (growth[:, 0] > 20) & (runs.doubt < 2) & ~(change > 0.5)
        flat = (np.abs(growth) < 10) & (np.abs(exponents) < 3 * error + 1 / length[:, None])
        zeros = flat.cumprod(axis=1).sum(axis=1)
        attracts = (zeros < (~wiped_out).sum(axis=1)) | self.space.angle.all()
        torus = sound & (zeros > is_free) & attracts & (runs.doubt == 0) & (change < 0.01)
        regime = np.where(chaotic, CHAOS, np.where(torus, TORUS, UNRESOLVED))
        sure = ((runs.suspected == regime) | (runs.left <= 0)) & (chaotic | (number >= _FIRST_TORUS))
        spread = np.where(chaotic[:, None], 0.25, 0.03) * extent
        fates.record(
            runs.rows,
            regime=regime,
            lyapunov=exponents[:, 0],
            extinct=extinct,
            features=runs.features,
            tolerance=np.where(self.space.angle & (extent > 6), np.inf, spread),
        )
        fates.record(runs.rows[~sure | (regime == UNRESOLVED)])
        return regime


def _features(report: Any) -> np.ndarray:
    return np.stack([report["extrema"]["min"], report["moments"]["mean"], report["extrema"]["max"]], axis=1)


def _pattern(size: int) -> np.ndarray:
    """Positive, and different for every variable."""
    return np.random.default_rng(0).uniform(0.5, 1.5, size)
