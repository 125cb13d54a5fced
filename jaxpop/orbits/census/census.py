"""Scout a sample, assign the rest, and send what matched nothing back to the scouts."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError
from jaxpop.execution.batch import Batch, Runaway
from jaxpop.execution.members import MemberSource
from jaxpop.execution.progress import waiting_for
from jaxpop.execution.runner import Runner, Spans
from jaxpop.integration.status import NOT_ATTRACTING, UNRESOLVED
from jaxpop.orbits.census.assignment import Assignment
from jaxpop.orbits.census.schedule import Schedule, first_ticks
from jaxpop.orbits.census.scouting import Report, Scouts
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.cloud import evenly_taken
from jaxpop.orbits.fates.scales import MOST_EXPONENTS, Scales
from jaxpop.orbits.fates.snapshots import look, may_cut
from jaxpop.orbits.fates.trajectories import Budget
from jaxpop.orbits.space import Space
from jaxpop.orbits.timescale import common_step
from jaxpop.systems.kinds import without_step_limit
from jaxpop.systems.model import Model

LEFTOVERS_AT_ONCE = 2**20  # whose numbers are held in memory

_SCOUTS = 256  # at a time; a basin of 1% is then missed by one sample in 13
_LANDMARKS = 8
_SPARE_ROUNDS = 4  # for the bulk, beyond the slowest scout's
_MOST_SAMPLES = 64  # of leftovers, each of which found something new
_SCOUT_WORK = 2**30  # operations after which a scout is given up,
_SCOUT_STEPS = {"map": (2**16, 2**21), "flow": (2**16, 2**20)}  # but within these steps
_FIRST_ROUND = 256  # in steps; short, since a few scouts cost little to examine
_FEWEST_ROUNDS = 16  # times the first, that a scout gets however slow the forcing
_TESTS_SHARE = 1 / 8  # of a longer time, since a test runs many copies
_LONGEST_CYCLE = 2**14  # in steps,
_SHARE_OF_A_CYCLE = {"map": 0, "flow": 1 / 8}  # or this share of a scout's, since slow forcing takes many to a period
_PILOT_WORK = 2**21  # operations in one step of all the members that set the scales
_FEWEST_PILOTS = 32
_EARLY_LOOKS = 16
_LEAST_REACH = 0.01  # of a variable's size, if it hardly moves


class Limits(NamedTuple):
    """The caller's overrides; None leaves the choice to the census."""

    transient: float = 0.0
    time: float | None = None
    tolerance: float | None = None
    escape: float | None = None


def scouts_among(count: int) -> np.ndarray:
    """Which of `count` members scout. They are scattered, since a stride would follow a grid's columns."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, _SCOUTS), replace=False))


def _scales(model: Model, typical: Inputs) -> Scales:
    """Measure them on typical initial conditions and their early motion."""
    starts = typical.state
    space = Space.of(model)
    batch = Batch.start(model, *typical)
    pilots = max(_PILOT_WORK // batch.system.step_cost, _FEWEST_PILOTS)
    batch = batch.take(np.arange(0, len(starts), -(-len(starts) // pilots)))
    step = common_step(batch)
    tick = model.sampling_period() or step
    times = tick * np.unique(np.geomspace(1, first_ticks(model.forcing_period is not None), _EARLY_LOOKS).round())
    paths = np.concatenate([batch.state[:, None], look(batch, times)[1].states], axis=1)
    sound = np.isfinite(paths).all(axis=(1, 2))
    # Members on their way to infinity must not set the scale, and neither must a few far initial conditions.
    paths = paths[sound] if sound.any() else starts[:, None]
    with np.errstate(all="ignore"):
        moved, level = np.quantile([space.extent(paths), np.abs(paths).max(axis=1)], 0.25, axis=1)
    reach = np.max([np.subtract(*np.quantile(starts, [0.9, 0.1], axis=0)), moved, _LEAST_REACH * level], axis=0)
    reach = np.where(space.angle, np.pi, np.where(reach > 0, reach, 1))

    size = thresholds.RUNAWAY_SIZE * np.maximum(reach, np.abs(starts).max(axis=0))
    most_steps = float(np.clip(_SCOUT_WORK / batch.system.step_cost, *_SCOUT_STEPS[model.kind]))
    return Scales(model, step, most_steps, reach, Runaway(size, thresholds.RUNAWAY_STEP * step))


def _budgeted(scales: Scales, limits: Limits) -> tuple[Scales, Budget]:
    """A longer time lengthens the searches and tests too, or it might change nothing."""
    forced = scales.model.forcing_period is not None
    first_round = max(_FIRST_ROUND, forced * int(thresholds.FORCING_PERIODS * scales.tick / scales.step))
    most_steps = max(scales.most_steps, _FEWEST_ROUNDS * first_round)
    patience = max((limits.time or 0) / (scales.step * most_steps), 1)
    longest_cycle = int(patience * max(_LONGEST_CYCLE, most_steps * _SHARE_OF_A_CYCLE[scales.model.kind]))
    escape = np.inf if limits.escape is None else limits.escape
    budget = Budget(patience * most_steps, first_round, longest_cycle, limits.time, limits.transient, escape)
    if scales.model.dimension <= MOST_EXPONENTS:  # the kernel that describes an attractor then serves throughout
        budget = budget._replace(exponents=MOST_EXPONENTS)
    return dataclasses.replace(scales, most_steps=max(patience * _TESTS_SHARE, 1) * most_steps), budget


def _mostly_new(labels: np.ndarray, known: int) -> bool:
    """Whether most members like these scouts will reach attractors that are still unknown, by Good's estimate."""
    return bool((np.bincount(labels[labels >= known]) == 1).sum() > len(labels) / 2)


@contextlib.contextmanager
def scouting(runner: Runner) -> Iterator[None]:
    """Scouts are few and their verdicts delicate, so they run on the CPU in float64 whatever the bulk does."""
    scope = runner.scope()
    scope = dataclasses.replace(scope, target=scope.target.host(), threads=runner.threads)
    with waiting_for(f"{runner.title}: scouting", runner.progress, runner.clock), scope.entered():
        yield


def scaled_and_budgeted(model: Model, typical: Inputs, limits: Limits, runner: Runner) -> tuple[Scales, Budget]:
    """The scales of a census, which hold the model as it is run, and what the census may spend on a scout."""
    with scouting(runner):
        scales = _scales(model if limits.time is None else without_step_limit(model), typical)
    return _budgeted(scales, limits)


class Census:
    """The attractors of one model at one set of parameters. It learns more of them as it labels more members."""

    def __init__(self, model: Model, typical_starts: np.ndarray, limits: Limits, runner: Runner) -> None:
        scales, budget = scaled_and_budgeted(model, Inputs(typical_starts, {}), limits, runner)
        self.model = scales.model
        self.runner = runner
        self.limits = limits
        self.schedule = Schedule.plan(scales, budget)
        self.scouts = Scouts(scales, budget)
        self.catalogue = self.scouts.catalogue
        self.rounds = 0  # the most that any member has been given
        self.overflowed = False  # whether members were left over because there was no end of new attractors
        self.samples: list[np.ndarray] = []  # scouting them again, in order, rebuilds the catalogue

    def scout(self, starts: np.ndarray) -> tuple[Report, Assignment]:
        """Follow these starts, and say how members like them should be assigned."""
        known = len(self.catalogue)
        self.samples.append(starts)
        with scouting(self.runner):
            report = self.scouts.follow(starts)
        schedule = self.schedule
        settled = report.labels != UNRESOLVED
        longest = schedule.rounds_until(report.elapsed.max())
        rounds = schedule.rounds_until(report.elapsed[settled].max(initial=0)) + _SPARE_ROUNDS
        rounds = min(rounds, longest if report.exhausted else len(schedule.ends))
        self.rounds = max(self.rounds, rounds, longest)
        doubts_zeros = may_cut(self.model) and not (report.emptied & (report.labels == NOT_ATTRACTING)).any()
        catalogue = self.catalogue.frozen(self.limits.tolerance)
        steps = float(np.median(report.elapsed)) / schedule.scales.step
        assignment = Assignment(schedule, catalogue, rounds, self.runner.dtype, doubts_zeros, typical_steps=steps)
        if report.neutral.any() and (report.neutral[settled].all() or len(self.catalogue) == known):
            steady_from = schedule.rounds_until(float(np.median(report.elapsed[report.neutral])))
            rounds = min(max(rounds, steady_from + _SPARE_ROUNDS), len(schedule.ends))
            assignment = dataclasses.replace(assignment, rounds=rounds, steady_from=steady_from)
        elif settled.any():
            typical = schedule.rounds_until(float(np.median(report.elapsed[settled])))
            assignment = dataclasses.replace(assignment, resting_from=typical - 1)
        return report, assignment

    def landmarks(self) -> np.ndarray:
        """A few states on each attractor, by which a resumed run knows that it numbers them the same way."""
        return np.array([evenly_taken(known.cloud.states, _LANDMARKS) for known in self.catalogue.attractors])

    def require_landmarks(self, landmarks: np.ndarray | None) -> None:
        attractors = self.catalogue.attractors
        # By distance and not by digest, since another processor may round differently.
        if (
            landmarks is None
            or len(landmarks) != len(attractors)
            or any(known.share_on_it(states) <= 0.5 for known, states in zip(attractors, landmarks))
        ):
            raise InputError(
                "The scouts did not find the attractors that the store's labels refer to, so it was left as it is. "
                "Resume it with the versions and the kind of machine that began it, or give another store=."
            )

    def label(self, starts: MemberSource, count: int) -> np.ndarray:
        """The label of each of `count` members, in the catalogue's numbering."""
        scouts = scouts_among(count)
        report, assignment = self.scout(starts.states(scouts))
        labels = assignment.labels(self.runner, starts, range(count))
        self.settle(starts, labels, scouts, report)
        return labels

    def label_members(self, assignment: Assignment, starts: MemberSource, members: np.ndarray) -> np.ndarray:
        """For a caller that asks about one batch after another, and so has no use for first scouts each time."""
        labels = assignment.labels(self.runner, starts, members)
        waiting = np.flatnonzero(labels == UNRESOLVED)
        labels[waiting] = self.label_leftovers(starts, members[waiting])
        return labels

    def label_states(self, assignment: Assignment, states: np.ndarray) -> np.ndarray:
        return self.label_members(assignment, MemberSource.listing(Inputs(states, {})), np.arange(len(states)))

    def settle(self, starts: MemberSource, labels: np.ndarray, scouts: np.ndarray, report: Report) -> None:
        """Fill in, batch by batch, the labels that the first scouts' assignment left unresolved."""
        labels[scouts] = np.where(labels[scouts] == UNRESOLVED, report.labels, labels[scouts])
        waiting = np.empty(0, np.int64)
        for span in Spans(len(labels), LEFTOVERS_AT_ONCE) if (report.labels != UNRESOLVED).any() else ():
            lost = span.start + np.flatnonzero(labels[span.start : span.stop] == UNRESOLVED)
            waiting = np.concatenate([waiting, np.setdiff1d(lost, scouts, assume_unique=True)])
            while len(waiting) >= (1 if span.stop == len(labels) else LEFTOVERS_AT_ONCE):
                batch, waiting = np.split(waiting, [LEFTOVERS_AT_ONCE])
                labels[batch] = self.label_leftovers(starts, batch)

    def label_leftovers(self, starts: MemberSource, members: np.ndarray) -> np.ndarray:
        """Labels for members that an assignment left unresolved: this is where a rare attractor is found."""
        labels = np.full(len(members), UNRESOLVED, np.int32)
        waiting = np.arange(len(members))
        for _ in range(_MOST_SAMPLES):
            if not len(waiting):
                break
            scouts = waiting[scouts_among(len(waiting))]
            known = len(self.catalogue)
            attractors = len(self.catalogue.attractors)
            report, assignment = self.scout(starts.states(members[scouts]))
            labels[scouts] = report.labels
            waiting = np.setdiff1d(waiting, scouts, assume_unique=True)
            if (report.labels == UNRESOLVED).all() or not len(waiting):
                break
            if _mostly_new(report.labels, attractors):
                continue
            labels[waiting] = assignment.labels(self.runner, starts, members[waiting])
            waiting = waiting[labels[waiting] == UNRESOLVED]
            if report.exhausted and len(self.catalogue) == known:
                break  # the rest have had as long as the scouts
        else:
            self.overflowed |= bool(len(waiting))
        return labels
