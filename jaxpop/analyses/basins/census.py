"""Scout a sample, assign the rest, and send what matched nothing back to the scouts."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.analyses.basins.assignment import Assignment
from jaxpop.analyses.basins.course import Course
from jaxpop.analyses.basins.scouting import Report, Scouts
from jaxpop.core.model import Model
from jaxpop.core.status import UNRESOLVED
from jaxpop.errors import InputError
from jaxpop.execution.progress import waiting_for
from jaxpop.execution.runner import Runner, Spans
from jaxpop.execution.scope import stopping
from jaxpop.execution.tuning import Target

Starts = Callable[[np.ndarray], np.ndarray]  # from members' numbers to their states

LEFTOVERS_AT_ONCE = 2**20

_PARTY = 256
_LANDMARKS = 8
_SPARE_ROUNDS = 4  # for the bulk, beyond the slowest scout's
_MOST_PARTIES = 64


class Limits(NamedTuple):
    """The caller's overrides; None leaves the choice to the census."""

    transient: float = 0.0
    time: float | None = None
    tolerance: float | None = None
    escape: float | None = None


def party_of(count: int) -> np.ndarray:
    """Which of `count` members scout. They are scattered, since a stride would follow a grid's columns."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, _PARTY), replace=False))


class Census:
    """The attractors of one model at one set of parameters. It learns more of them as it labels more starts."""

    def __init__(self, model: Model, typical_starts: np.ndarray, limits: Limits, runner: Runner) -> None:
        self.runner, self.limits = runner, limits
        with self.scouting():
            self.course = Course.plan(model, typical_starts, limits.transient, limits.time, limits.escape)
            self.scouts = Scouts(self.course, typical_starts)
        self.catalogue = self.scouts.catalogue
        self.rounds = 0  # the most that any member has been given
        self.parties: list[np.ndarray] = []  # scouting them again, in order, rebuilds the catalogue

    @contextlib.contextmanager
    def scouting(self) -> Iterator[None]:
        """Scouts are few and their verdicts delicate, so they run on the CPU in float64 whatever the bulk does."""
        scope = self.runner.scope()
        target = scope.target if self.runner.on_cpu else Target.for_device(jax.devices("cpu")[0])
        scope = dataclasses.replace(scope, target=target, dtype=np.dtype(float), threads=self.runner.threads)
        with waiting_for(f"{self.runner.title}: scouting", self.runner.progress), scope.entered():
            yield

    def scout(self, starts: np.ndarray) -> tuple[Report, Assignment]:
        """Follow these starts, and say how members like them should be assigned."""
        known = len(self.catalogue)
        self.parties.append(starts)
        with self.scouting(), stopping(self.scouts.runaway):
            report = self.scouts.follow(starts)
        settled = report.labels != UNRESOLVED
        rounds = int(report.rounds[settled].max(initial=0)) + _SPARE_ROUNDS
        rounds = min(rounds, int(report.rounds.max()) if report.exhausted else len(self.course.ends))
        self.rounds = max(self.rounds, rounds, int(report.rounds.max()))
        # A copy, so that later finds do not change what this assignment means.
        catalogue = copy.copy(self.catalogue)
        catalogue.saddles, catalogue.attractors = list(catalogue.saddles), list(catalogue.attractors)
        if self.limits.tolerance is not None:
            catalogue.attractors = [dataclasses.replace(a, radius=self.limits.tolerance) for a in catalogue.attractors]
        assignment = Assignment(self.course, catalogue, rounds, self.scouts.reach, self.scouts.runaway)
        if report.neutral.any() and (report.neutral[settled].all() or len(self.catalogue) == known):
            steady_from = max(int(np.median(report.rounds[report.neutral])), 1)
            rounds = min(max(rounds, steady_from + _SPARE_ROUNDS), len(self.course.ends))
            assignment = dataclasses.replace(assignment, rounds=rounds, steady_from=steady_from)
        return report, assignment

    def landmarks(self) -> np.ndarray:
        """A few states on each attractor, by which a resumed run knows that it numbers them the same way."""
        clouds = [known.cloud.states for known in self.catalogue.attractors]
        return np.array([states[np.arange(_LANDMARKS) * len(states) // _LANDMARKS] for states in clouds])

    def require_landmarks(self, landmarks: np.ndarray | None) -> None:
        attractors = self.catalogue.attractors
        # By distance and not by digest, since another processor may round differently.
        if (
            landmarks is None
            or len(landmarks) != len(attractors)
            or any(
                np.isfinite(known.cloud.distance(states, known.radius)).mean() <= 0.5
                for known, states in zip(attractors, landmarks)
            )
        ):
            raise InputError(
                "The scouts did not find the attractors that the store's labels refer to, so it was left as it is. "
                "Resume it with the versions and the kind of machine that began it, or give another store=."
            )

    def spans(self, count: int) -> Spans:
        return self.runner.spans(count, 512 * self.course.model.layout.size)

    def assign(self, assignment: Assignment, starts: Starts, members: np.ndarray | range) -> np.ndarray:
        labels = np.empty(len(members), np.int32)

        def work(span: range) -> np.ndarray:
            return assignment(starts(np.asarray(members[span.start : span.stop])))

        for span, found in self.runner.map(work, self.spans(len(members))):
            labels[span.start : span.stop] = found
        return labels

    def label(self, starts: Starts, count: int) -> np.ndarray:
        """The label of each of `count` members, in the catalogue's numbering."""
        party = party_of(count)
        report, assignment = self.scout(starts(party))
        labels = self.assign(assignment, starts, range(count))
        self.settle(starts, labels, party, report)
        return labels

    def settle(self, starts: Starts, labels: np.ndarray, party: np.ndarray, report: Report) -> None:
        """Fill in, batch by batch, the labels that the first party's assignment left unresolved."""
        labels[party] = np.where(labels[party] == UNRESOLVED, report.labels, labels[party])
        waiting = np.empty(0, np.int64)
        for span in Spans(len(labels), LEFTOVERS_AT_ONCE) if (report.labels != UNRESOLVED).any() else ():
            lost = span.start + np.flatnonzero(labels[span.start : span.stop] == UNRESOLVED)
            waiting = np.concatenate([waiting, np.setdiff1d(lost, party, assume_unique=True)])
            while len(waiting) >= (1 if span.stop == len(labels) else LEFTOVERS_AT_ONCE):
                batch, waiting = np.split(waiting, [LEFTOVERS_AT_ONCE])
                labels[batch] = self.label_leftovers(starts, batch)

    def label_leftovers(self, starts: Starts, members: np.ndarray) -> np.ndarray:
        """Labels for members that an assignment left unresolved: this is where a rare attractor is found."""
        labels, waiting = np.full(len(members), UNRESOLVED, np.int32), np.arange(len(members))
        for _ in range(_MOST_PARTIES):
            if not len(waiting):
                break
            party, known = waiting[party_of(len(waiting))], len(self.catalogue)
            report, assignment = self.scout(starts(members[party]))
            labels[party], waiting = report.labels, np.setdiff1d(waiting, party, assume_unique=True)
            if (report.labels == UNRESOLVED).all() or not len(waiting):
                break
            labels[waiting] = self.assign(assignment, starts, members[waiting])
            waiting = waiting[labels[waiting] == UNRESOLVED]
            if report.exhausted and len(self.catalogue) == known:
                break  # the rest have had as long as the scouts
        return labels
