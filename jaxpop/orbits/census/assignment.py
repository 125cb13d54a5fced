"""Assign the bulk: a member retires once it has stayed near a known set, and the rest are packed and go on.

The members stay on the device from their numbers to their labels. The host only learns how many are left.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.compiler.tables import Table
from jaxpop.execution import columns
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch
from jaxpop.execution.columns import Column
from jaxpop.execution.kernel import call_on_device
from jaxpop.execution.members import MemberSource, Numbers, fused_time
from jaxpop.execution.runner import Runner, Spans
from jaxpop.integration.observers.extrema import Extrema
from jaxpop.integration.status import UNRESOLVED
from jaxpop.integration.system import System
from jaxpop.orbits.census import matching, rounds
from jaxpop.orbits.census.catalogue import Catalogue
from jaxpop.orbits.census.rounds import Evidence, Group, Judge, Round
from jaxpop.orbits.census.schedule import Schedule
from jaxpop.orbits.fates.snapshots import Snapshots
from jaxpop.orbits.fates.waiting import may_wait
from jaxpop.systems.assembly import system_of

_BYTES_PER_VARIABLE = {True: 64, False: 512}  # of a member in the bulk, by whether its looks stay within a kernel
_CHUNK_WORK = 2**31  # operations, or a fraction of a second, so that the threads end together
_CHUNK_MEMBERS = (2**13, 2**17)  # at least, for the host's share to be small; and at most, to stay in the cache


class _Flight(NamedTuple):
    """The members that have yet to settle."""

    batch: Batch
    numbers: Column
    rows: Column | None = None  # among the members that were asked about; None while they are all there
    origins: Column | None = None
    ranges: Column | None = None  # the extrema of the last round

    def take(self, rows: Column) -> "_Flight":
        numbers, origins, ranges = columns.take((self.numbers, self.origins, self.ranges), rows)
        own = rows if self.rows is None else columns.take(self.rows, rows)
        return _Flight(self.batch.take(rows), numbers, own, origins, ranges)


@dataclass(frozen=True)
class Assignment:
    """A member's label depends on this and on its own initial condition, and on nothing else."""

    schedule: Schedule
    catalogue: Catalogue
    rounds: int
    dtype: np.dtype
    # A member that has lost a population may have had it cut, which only a scout can tell.
    doubts_zeros: bool = False
    # Set once scouts have shown that whatever keeps its range from this round on is part of a continuum.
    steady_from: int | None = None
    # From this round on, a member that has come to rest at no known set is left to the scouts at once.
    resting_from: int | None = None
    typical_steps: float = np.inf  # after which half of the scouts had settled
    # In a sweep, each run of `group_size` members has its own sets. By default all members have the whole catalogue.
    groups: Group | None = None
    group_size: int | None = None
    members: int = 0  # that it is about to label, if that is known

    def for_members(self, count: int) -> "Assignment":
        """The same assignment, tuned for this many members in all. That changes no label."""
        return dataclasses.replace(self, members=count)

    def spans(self, runner: Runner, count: int) -> Spans:
        """Chunks of `count` members."""
        work = self._system.step_cost * self.typical_steps
        size = _BYTES_PER_VARIABLE[self._fused_rounds > 0] * self._system.form.layout.size
        return runner.spans(count, size, int(np.clip(_CHUNK_WORK / work, *_CHUNK_MEMBERS)))

    def labels(self, runner: Runner, source: MemberSource, members: range | np.ndarray) -> np.ndarray:
        """The labels of any number of members, which the runner takes chunk by chunk."""
        tuned = self.for_members(len(members))
        labels = np.empty(len(members), np.int32)

        def work(span: range) -> np.ndarray:
            return np.asarray(tuned(source, members[span.start : span.stop]))

        def keep(span: range, found: np.ndarray) -> None:
            labels[span.start : span.stop] = found

        runner.run_all(work, tuned.spans(runner, len(members)), keep)
        return labels

    def __call__(self, source: MemberSource, numbers: Numbers) -> Column:
        """The members' labels, in the catalogue's numbering. Call it inside a scope."""
        labels, flight = self._begin(source, numbers)
        for number in range(self._fused_rounds, len(self._rounds)):
            if flight is None:
                break
            flight, found, going = self._run_round(flight, number)
            labels = found if flight.rows is None else columns.put(labels, flight.rows, found)
            flight = self._packed(flight, going, number)
            scopes.current().report(1 - (len(flight.numbers) if flight else 0) / len(numbers))
        assert labels is not None
        return labels

    @property
    def _system(self) -> System:
        return system_of(self.schedule.scales.model, self.dtype)

    @functools.cached_property
    def _rounds(self) -> list[Round]:
        """Those that a member may run. Only the first is given to one that has taken too many steps."""
        schedule = self.schedule
        step = self._system.solver.fixed_step
        dwell = self.catalogue.lone_dwell
        planned: list[Round] = []
        for number, begin in zip(range(self.rounds), (0.0, *schedule.ends)):
            resting = self.resting_from is not None and number >= self.resting_from
            most_steps = np.float64(schedule.most_steps if number else np.inf)
            planned.append(Round(np.append(begin, schedule.looks(number, dwell)), most_steps, np.bool_(resting)))
            if step is not None and schedule.ends[number] / step >= most_steps:
                break
        return planned

    @functools.cached_property
    def _fused_rounds(self) -> int:
        """How many rounds the kernel that makes the members also runs."""
        latest = 0 if self.catalogue.heteroclinic else fused_time(self._system, self.members)
        cheap = sum(end <= latest for end in self.schedule.ends[: len(self._rounds)])
        return cheap if self.steady_from is None else min(cheap, max(self.steady_from - 1, 0))

    @functools.cached_property
    def _fused_table(self) -> Table[Round]:
        return Table.of(jax.tree.map(lambda *parts: np.array(parts), *self._rounds[: self._fused_rounds]))

    @functools.cached_property
    def _group(self) -> Group:
        return Group(np.array([0, len(self.catalogue)], np.int64), self.schedule.scales.reach)

    @functools.cached_property
    def _judge(self) -> Judge:
        groups = self.groups or Group(*(part[None] for part in self._group))
        size = None if self.group_size is None else np.array(self.group_size, np.int64)
        matcher = self.catalogue.matcher(self.dtype)
        escape = self.schedule.budget.escape
        limit = escape if escape < np.inf else None
        return Judge(Table.of(groups), size, matcher.logged, matcher.proportional, limit, may_wait(self._system))

    def _begin(self, source: MemberSource, numbers: Numbers) -> tuple[Column | None, _Flight | None]:
        """The labels after any fused rounds, and the members that go on."""
        scales = self.schedule.scales
        if self._fused_rounds:
            members, opening = source.arguments(scales.model, numbers, self.dtype)
            shared = (opening, self._system, self.catalogue.matcher(self.dtype), self._judge, self._fused_table)
            doubt = np.True_ if self.doubts_zeros else None
            labels, going, constants, state = call_on_device(rounds.first_rounds, members, (*shared, doubt))
            batch = Batch(self._system, constants, state, time=self.schedule.ends[self._fused_rounds - 1])
            flight = self._packed(_Flight(batch, members[0]), going, self._fused_rounds - 1)
        else:
            labels = None
            batch = source.start(scales.model, numbers, self.dtype).stopping(scales.runaway)
            flight = _Flight(batch, columns.numbered(numbers))
        if flight and (self.doubts_zeros or self.catalogue.heteroclinic):
            flight = flight._replace(origins=source.inputs(scales.model, flight.numbers).state)
        return labels, flight

    def _packed(self, flight: _Flight, going: Column, number: int) -> _Flight | None:
        """Those of the members that run the round after this one; None if none does."""
        rows = columns.rows_where(going) if number + 1 < len(self._rounds) else np.zeros(0)
        return None if not len(rows) else flight if len(rows) == len(going) else flight.take(rows)

    def _run_round(self, flight: _Flight, number: int) -> tuple[_Flight, Column, Column]:
        """The members after the round, their labels, and which of them go on."""
        this = self._rounds[number]
        watched = self.steady_from is not None and number >= self.steady_from - 1
        batch = flight.batch.watch(Extrema()) if watched else flight.batch
        batch, record = batch.visit(this.times[1:])
        members = batch.members
        coordinates = call_on_device(rounds.looked, (record, batch.constants.absent))
        ranges = None
        if watched:
            ranges = call_on_device(rounds.ranges_seen, (members.seen, batch.constants), (batch.system, batch.observer))
        evidence = Evidence(
            members.status,
            members.y,
            coordinates,
            self._matched(flight, coordinates, this),
            members.control and members.control.attempts,
            flight.origins if self.doubts_zeros else None,
            None if flight.ranges is None else (flight.ranges, ranges),
        )
        label, going, y = call_on_device(rounds.verdict, (flight.numbers, evidence), (self._judge, this))
        batch = dataclasses.replace(batch, members=members._replace(y=y))
        return flight._replace(batch=batch, ranges=ranges), label, going

    def _matched(self, flight: _Flight, coordinates: Column, this: Round) -> matching.Match:
        looks = this.times[1:]
        own = (coordinates, np.broadcast_to(looks[-1] - looks[0], len(coordinates)))
        matcher = self.catalogue.matcher(self.dtype)
        if self.group_size is None:
            match = call_on_device(matching.match, own, (*self._group, matcher))
        else:
            group = call_on_device(rounds.group_of, (flight.numbers,), (self._judge,))
            match = call_on_device(matching.match, (*own, *group), (matcher,))
        if not self.catalogue.heteroclinic:
            return match
        seen = Snapshots.of(flight.batch, np.asarray(coordinates), looks, np.asarray(flight.origins))
        first = self.catalogue.heteroclinic_labels(seen)
        return match._replace(label=np.where(first == UNRESOLVED, match.label, first))
