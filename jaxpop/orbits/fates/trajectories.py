"""Follow initial conditions in rounds of doubling length. Each has its own parameters and its own units."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxpop.ensembles.base import Inputs
from jaxpop.execution.batch import Batch, Runaway
from jaxpop.execution.coordinates import to_state
from jaxpop.hints import Times
from jaxpop.integration.status import DIVERGED, OK
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.snapshots import Snapshots, summarising, summary_in, uneven_times
from jaxpop.orbits.fates.verdicts import Summary, absent
from jaxpop.orbits.fates.waiting import may_wait, skipped_wait
from jaxpop.orbits.solutions import cycle_noise
from jaxpop.orbits.space import Space
from jaxpop.orbits.spectrum import tangent_metric
from jaxpop.orbits.timescale import mean_step, whole_periods, whole_steps
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

Rows = TypeVar("Rows")

_SNAPSHOTS = 32  # in the later half of a round: enough that one is likely to fall outside every trough
_LEAD_IN = 0.25  # of the first round: run unobserved, so that a plunge from far away sets no scale
_STEP_GROWTH = 4  # the most in a round, since a dying population's steps grow without bound


class Budget(NamedTuple):
    """What a caller is willing to spend. Less of it leaves more unresolved, and changes no verdict."""

    steps: float  # after which a trajectory is given up
    first_round: int  # in steps
    longest_cycle: int  # in steps
    time: float | None = None  # after which it is given up instead, whatever the steps
    transient: float = 0.0  # before which nothing is judged
    escape: float = np.inf  # a size beyond which a variable has diverged
    slow_steps: float = 0.0  # up to which `steps` grows with a trajectory's `slowness`
    exponents: int = 4  # that are measured; enough to tell a 3-torus of a flow from a conservative one


def rows_in(table: Rows, rows: np.ndarray) -> Rows:
    """Of every array in a structure."""
    return jax.tree.map(lambda column: column[rows], table)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trajectories:
    """Every array has one row per trajectory. Each round starts at time 0 again, after whole forcing periods."""

    model: Model = dataclasses.field(metadata={"static": True})
    budget: Budget = dataclasses.field(metadata={"static": True})
    generic: bool = dataclasses.field(metadata={"static": True})  # each stands for its neighbours: see `start`
    rounds: int = dataclasses.field(metadata={"static": True})  # that have been run
    number: np.ndarray  # of the initial condition
    swept: dict[str, np.ndarray]
    coordinates: np.ndarray
    status: np.ndarray
    largest: np.ndarray  # the greatest magnitude of each variable so far
    step: np.ndarray  # the time that a step covers
    runaway: Runaway
    steps: np.ndarray  # so far
    elapsed: np.ndarray
    duration: np.ndarray  # of the last round
    path: np.ndarray  # the coordinates of the snapshots
    snapshots: Snapshots
    summary: Summary  # of the last round
    earlier: Summary  # of the one before
    was_cut: np.ndarray  # when each variable was last present, by `Cutoff`
    # What the examinations have noted.
    beside_orbit: np.ndarray  # whether one nearby could be mistaken for a torus (1), or for chaos too (2)
    settling: np.ndarray  # closing in on a stable equilibrium
    suspected: np.ndarray  # the kind that the last exponents pointed to
    slowness: np.ndarray  # how many times `STEPS_PER_TURN` its steady motion takes, as a power of two

    @classmethod
    @np.errstate(all="ignore")
    def start(
        cls,
        model: Model,
        inputs: Inputs,
        budget: Budget,
        *,
        generic: bool = False,
        scale: np.ndarray | None = None,
        step: float | None = None,
    ) -> "Trajectories":
        """Trajectories that are ready for their first round.

        Args:
            generic: ask what a typical neighbour of each initial condition does. It is then moved off any
                invariant set, such as the absence of a species, and is never said to end on an unstable one.
            scale, step: the sizes of the variables and of a step, if they are known. Otherwise each finds its own.
        """
        state, swept = inputs
        count = len(state)
        largest = tangent_metric(Batch.start(model, *inputs), np.abs(state)) if scale is None else scale
        largest = np.broadcast_to(largest, state.shape)
        if generic:
            state = state + thresholds.NUDGE * _pattern(model) * np.where(state == 0, largest, state)
        batch = summarising(Batch.start(model, state, swept), model)
        steps = np.full(count, mean_step(batch) if step is None else step)
        runaway = Runaway(thresholds.RUNAWAY_SIZE * np.maximum(largest, np.abs(state)), thresholds.RUNAWAY_STEP * steps)

        lead_in = np.minimum(_LEAD_IN * budget.first_round * steps, _LEAD_IN * (budget.time or np.inf))
        lead_in = whole_periods(np.maximum(lead_in, budget.transient), model.sampling_period(swept))
        batch = batch.stopping(runaway).advance(
            whole_steps(batch, lead_in) if model.forcing_period is None else lead_in
        )
        unseen = np.full(state.shape, np.nan)
        return cls(
            model=model,
            budget=budget,
            generic=generic,
            rounds=0,
            number=np.arange(count),
            swept=swept,
            coordinates=batch.coordinates,
            status=batch.status,
            largest=largest,
            step=steps,
            runaway=runaway,
            steps=np.zeros(count),
            elapsed=lead_in,
            duration=lead_in,
            path=unseen[:, None],
            snapshots=Snapshots(unseen[:, None], unseen[:, None], lead_in, state),
            summary=Summary(unseen, unseen, unseen),
            earlier=Summary(unseen, unseen, unseen),
            was_cut=batch.report().get("cutoff", np.zeros(state.shape, bool)),
            beside_orbit=np.zeros(count, int),
            settling=np.zeros(count, bool),
            suspected=np.full(count, -1),
            slowness=np.ones(count),
        )

    def __len__(self) -> int:
        return len(self.number)

    def take(self, rows: np.ndarray) -> "Trajectories":
        return rows_in(self, rows)

    @property
    def space(self) -> Space:
        return Space.of(self.model)

    @property
    def period(self) -> Times | None:
        return self.model.sampling_period(self.swept)

    @property
    def round_steps(self) -> float:
        """That the last round was meant to take."""
        return self.budget.first_round * 2.0 ** (self.rounds - 1)

    @property
    def time_left(self) -> np.ndarray:
        return self.budget.transient + (self.budget.time or np.inf) - self.elapsed

    @property
    def exhausted(self) -> np.ndarray:
        if self.budget.time is not None:
            return self.time_left <= thresholds.ROUND_OFF * self.elapsed
        # Counted in rounds too, since steps that grow without bound never add up.
        planned = 2 * self.round_steps
        allowed = np.minimum(self.slowness * self.budget.steps, max(self.budget.steps, self.budget.slow_steps))
        return np.maximum(self.steps, planned) >= allowed

    @property
    def state(self) -> np.ndarray:
        return self.natural(self.coordinates)

    def natural(self, coordinates: np.ndarray) -> np.ndarray:
        """The states, without the populations that died out, whose rates may be all round-off."""
        return np.where(self.space.proportional & self.negligible, 0, to_state(system_of(self.model), coordinates))

    @property
    def began_absent(self) -> np.ndarray:
        return self.snapshots.origins == 0

    @property
    def negligible(self) -> np.ndarray:
        """The variables that were as good as 0 for the whole round."""
        return absent(self.space, self.summary.magnitude, self.largest)

    @property
    def cut(self) -> np.ndarray:
        """The populations that the rule itself has set to 0, and that have stayed there for the whole round."""
        return self.was_cut & (self.summary.magnitude == 0) & (self.space.positive | self.space.proportional)

    @property
    def size(self) -> np.ndarray:
        return np.where(self.space.angle, 1, np.maximum(self.summary.magnitude, thresholds.SIZE_FLOOR * self.largest))

    @property
    def extent(self) -> np.ndarray:
        return np.maximum(self.summary.extent, thresholds.SIZE_FLOOR * self.size)

    @property
    def shrinking(self) -> np.ndarray:
        """Whether the motion is narrower than in the round before."""
        now, before = ((summary.extent / self.largest).max(axis=1) for summary in (self.summary, self.earlier))
        return now < thresholds.SHRINKING * before

    @property
    @np.errstate(all="ignore")
    def may_recur(self) -> np.ndarray:
        """Whether some variable swung to and fro in the snapshots. Otherwise the motion is a transient so far."""
        states, depths, *_ = self.snapshots
        # A peak between two snapshots still shows in the logarithms.
        logged = self.space.proportional & np.isfinite(depths).all(axis=1, keepdims=True)
        path = np.where(logged, depths, states / self.size[:, None])
        travel = np.abs(self.space.difference(path[:, 1:], path[:, :-1])).sum(axis=1)
        width = np.ptp(path, axis=1)
        swings = (width > cycle_noise(self.model)) & (self.space.angle | (travel >= thresholds.SWINGS * width))
        motion = self.summary.extent / self.largest
        telling = motion >= thresholds.SIZE_FLOOR * motion.max(axis=1, keepdims=True)
        # A range that lies beside that of the round before rules out any cycle that is shorter than the round.
        both = np.maximum(self.summary.high, self.earlier.high) - np.minimum(self.summary.low, self.earlier.low)
        beside = both >= (1 - thresholds.SIZE_FLOOR) * (self.summary.extent + self.earlier.extent)
        creeps = (beside & telling & (width > cycle_noise(self.model)) & ~self.space.angle).any(axis=1)
        creeps &= self.round_steps >= self.budget.longest_cycle * self.slowness
        return (swings & telling).any(axis=1) | (self.exhausted & ~creeps)

    def batch(self, coordinates: np.ndarray | None = None) -> Batch:
        """The members where they are, or at other `coordinates`, ready to move under the usual observer."""
        batch = Batch.from_coordinates(self.model, self.coordinates if coordinates is None else coordinates, self.swept)
        return summarising(batch, self.model, self.was_cut).stopping(self.runaway)

    def lasting(self, steps: float | np.ndarray) -> np.ndarray:
        """The time that this many steps cover, in whole sampling periods."""
        return whole_periods(steps * self.step, self.period)

    @np.errstate(all="ignore")
    def advanced(self) -> "Trajectories":
        """After one more round. Those that have failed have a `status`, and nothing else of use."""
        model = self.model
        period = self.period
        length = self.budget.first_round * 2.0**self.rounds * self.step
        if period is not None:
            length = np.maximum(length, thresholds.FORCING_PERIODS * period)
        length = whole_periods(np.minimum(length, np.maximum(self.time_left, self.step)), period)
        batch = self.batch()
        times = uneven_times(length / 2, length, _SNAPSHOTS, period)
        batch, path = batch.sample(np.asarray(whole_steps(batch, times)) if period is None else times)
        report = batch.report()
        summary = summary_in(report)

        status = np.where(self.status == OK, batch.status, self.status)
        status[(status == OK) & (summary.magnitude > self.budget.escape).any(axis=1)] = DIVERGED
        snapshots = Snapshots.of(batch, path, times, self.snapshots.origins)
        coordinates = batch.coordinates
        logged = model.layout.per_variable(batch.system.form.logged)
        if may_wait(batch.system):
            coordinates = coordinates + skipped_wait(logged, path, times, self.largest)
        if self.generic:
            coordinates = coordinates * (1 + thresholds.ROUND_OFF_NUDGE * _pattern(model) * ~logged)
        step = np.minimum(length / batch.steps, _STEP_GROWTH * self.step) if model.solver.adaptive else self.step
        return dataclasses.replace(
            self,
            rounds=self.rounds + 1,
            coordinates=coordinates,
            status=status,
            largest=np.maximum(self.largest, summary.magnitude),
            step=step,
            steps=self.steps + batch.steps,
            elapsed=self.elapsed + length,
            duration=length,
            path=path,
            snapshots=snapshots,
            summary=summary,
            earlier=self.summary,
            was_cut=report.get("cutoff", self.was_cut),
            beside_orbit=np.zeros(len(self), int),
            settling=np.zeros(len(self), bool),
        )


def _pattern(model: Model) -> np.ndarray:
    """Positive, and different for every variable."""
    return np.random.default_rng(0).uniform(0.5, 1.5, model.layout.size)
