"""Members in flight: the host's handle on the time loop."""

import dataclasses
import operator
import time as clock
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxpop.compiler.layout import Leaves, namespace_of
from jaxpop.execution import columns, member_calls
from jaxpop.execution import scope as scopes
from jaxpop.execution.columns import Column, fetched
from jaxpop.execution.coordinates import coordinates_of, on_logged, to_coordinates, to_state, with_absent
from jaxpop.execution.kernel import call, call_on_device, placed
from jaxpop.execution.member_calls import Slice
from jaxpop.hints import PyTree, Swept, Times
from jaxpop.integration.dynamics import Constants, Form
from jaxpop.integration.loop import StepBudget
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer
from jaxpop.integration.past import capacity_of, with_capacity
from jaxpop.integration.status import DIVERGED, OK, OUT_OF_ROOM, SOLVER_FAILED
from jaxpop.integration.system import System
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

Result = TypeVar("Result")

LEAST_TILE = 64  # members that cost as much as one
LEGS_PER_CALL = 16  # fixed, so that the number of output times compiles nothing

_SLICE_SECONDS = 0.2  # that a slice aims for: Ctrl-C feels prompt, and the host's share is small
_SLICE_GROWTH = 4  # the most by which one slice is longer or shorter than the last, since one timing can mislead
_RUNAWAY_STEPS = 2048.0  # between two looks for members that run away
_FIRST_EVENTS = 64.0  # in a slice, by which most epidemics that fizzle have ended
_WORTH_PACKING = 0.2  # of the members, once they have arrived
_FEWEST_STEPS = 128.0  # in a slice, so that the host's share stays small however wide the model
_RING_GROWTH = 4  # at a time, since each capacity is compiled
_LONGEST_RING = 2**17  # steps within a delay


class Runaway(NamedTuple):
    """When a flow's member counts as diverged long before it overflows.

    On the way to infinity many flows turn stiff, so that the solver would crawl until it ran out of steps.
    """

    size: np.ndarray  # some variable is beyond its size here, and growing
    step: Times  # while the solver's steps are shorter than this on average


@dataclass(frozen=True)
class Batch:
    """Members that move together. It is immutable, and works inside a scope.

    Its `constants` and `members` are columns, which stay on the device. Its properties fetch NumPy arrays.

    Times may be one number for all members, which is faster, or an array with one per member. Long runs are
    cut into short calls, so that Ctrl-C is seen; where the cuts fall changes no result.

    *Coordinates* are states in which the logged variables are logarithms, -inf if absent: unlike the state itself
    they can hold a population of 1e-1000.
    """

    system: System
    constants: Constants
    members: Member
    time: Times = 0.0
    observer: Observer = dataclasses.field(default_factory=Observer)
    horizon: float | None = None  # the time at which the chunk's progress is complete
    runaway: Runaway | None = None

    @classmethod
    def start(
        cls,
        model: Model,
        state: np.ndarray,
        swept: Swept | None = None,
        *,
        dtype: DTypeLike = np.float64,
        horizon: float | None = None,
    ) -> Self:
        """Members at time 0 and at `state`, of shape (members, variables), with their own `swept` parameters.

        They have no noise. A `MemberSource` starts members that have.
        """
        model.check_parameters(swept)
        system = system_of(model, dtype)
        constants, y = with_absent(system.form, to_coordinates(system, state), swept, None)
        return cls.from_leaves(system, constants, y, horizon)

    @classmethod
    def from_coordinates(cls, model: Model, coordinates: np.ndarray, swept: Swept | None = None) -> Self:
        system = system_of(model)
        return cls.from_leaves(system, *with_absent(system.form, coordinates, swept, None))

    @classmethod
    def from_leaves(cls, system: System, constants: Constants, y: Leaves, horizon: float | None = None) -> Self:
        """Members at time 0, from columns in the form that `with_absent` gives."""
        members = call_on_device(member_calls.start, (constants, y), (system, 0.0))
        return cls(system, constants, members, horizon=horizon)

    def __len__(self) -> int:
        return len(self.members.t)

    def take(self, rows: Column) -> Self:
        """Some of the members, packed together."""
        constants, members, runaway = columns.take((self.constants, self.members, self.runaway), rows)
        time = self.time[np.asarray(rows)] if isinstance(self.time, np.ndarray) else self.time
        return dataclasses.replace(self, constants=constants, members=members, time=time, runaway=runaway)

    def updated(self, rows: Column, part: "Batch") -> Self:
        """With the members of `part` in these rows."""
        whole, new = with_capacity((self.members, part.members), capacity_of((self.members, part.members)))
        return dataclasses.replace(self, members=columns.put(whole, rows, new))

    def stopping(self, runaway: Runaway) -> Self:
        """The same members, of which those that run away will have diverged. Fixed steps never crawl."""
        if not self.system.solver.adaptive:
            return self
        size = np.broadcast_to(runaway.size, (len(self), self.system.form.layout.size))
        return dataclasses.replace(self, runaway=Runaway(size, np.broadcast_to(runaway.step, len(self))))

    @property
    def status(self) -> np.ndarray:
        return np.asarray(self.members.status, np.int8)

    @property
    def failure_time(self) -> np.ndarray:
        sound = np.asarray(self.members.status) == OK
        return np.full(len(self), np.nan) if sound.all() else np.where(sound, np.nan, self.members.t)

    @property
    def steps(self) -> np.ndarray:
        """How many steps each member has taken or tried since time 0."""
        if self.members.control is not None:
            return np.asarray(self.members.control.attempts)
        return np.broadcast_to(np.divide(self.time, self.system.solver.fixed_step or 1), len(self))

    @property
    def coordinates(self) -> np.ndarray:
        return self.or_nan(self._coordinates_of(self.members.y))

    @property
    def state(self) -> np.ndarray:
        """Of shape (members, variables); NaN for a member that has failed."""
        return to_state(self.system, self.coordinates)

    def or_nan(self, values: np.ndarray) -> np.ndarray:
        """`values`, with NaN for the members that have failed."""
        failed = np.asarray(self.members.status) != OK
        return np.where(failed.reshape(-1, *[1] * (values.ndim - 1)), np.nan, values) if failed.any() else values

    def watch(self, observer: Observer | None, given: PyTree = None) -> Self:
        """The same members under a new observer, or under none. `given` has members on its first axis."""
        if observer is None:
            return dataclasses.replace(self, observer=Observer(), members=self.members._replace(seen=()))
        seen = call_on_device(
            member_calls.watch, (self.constants, self.members.y, self.members.t, given), (self.system, observer)
        )
        return dataclasses.replace(self, observer=observer, members=self.members._replace(seen=seen))

    def report(self) -> PyTree:
        """The observer's results so far. Those of failed members are as it left them: see `or_nan`."""
        return call(member_calls.report, (self.constants, self.members.seen), (self.system, self.observer))

    def advance(self, stop: Times) -> Self:
        if np.all(stop == self.time):
            return self
        if np.ndim(stop) or np.ndim(self.time):  # by the kernel that samples, which saves a compilation
            return self._run_legs(member_calls.visit, np.asarray(stop, float)[..., None], LEGS_PER_CALL)[0]
        return self._run(member_calls.advance, np.array([self.time, stop], float))[0]

    def skip_to(self, stop: float) -> Self:
        """`advance`, for a caller that does not count the steps. Without an observer, they may then be longer ones."""
        if type(self.observer) is not Observer:
            return self.advance(stop)
        moved = dataclasses.replace(self, system=self.system.unwatched()).advance(stop)
        return dataclasses.replace(moved, system=self.system)

    def sample(self, times: np.ndarray) -> tuple[Self, np.ndarray]:
        """Advance through `times`, and give the coordinates there, of shape (members, times, variables)."""
        batch = self
        coordinates = np.empty((len(self), times.shape[-1], self.system.form.layout.size), self.system.form.dtype)
        for first in range(0, times.shape[-1], LEGS_PER_CALL):
            part = coordinates[:, first : first + LEGS_PER_CALL]
            batch, record = batch.visit(times[..., first : first + LEGS_PER_CALL])
            part[:] = batch._coordinates_of(record)[:, : part.shape[1]]
        return batch, coordinates

    def visit(self, times: np.ndarray) -> tuple[Self, Leaves]:
        """Advance through up to `LEGS_PER_CALL` times, and give the leaves there as columns with that many rows."""
        return self._run_legs(member_calls.visit, times, LEGS_PER_CALL)

    def _coordinates_of(self, y: Leaves) -> np.ndarray:
        absent = fetched(self.constants.absent)
        if any(gone.any() for gone in jax.tree.leaves(absent)):  # whose logarithms only NumPy rounds alike everywhere
            return coordinates_of(self.system.form, fetched(y), absent)
        return np.asarray(columns.mapped(_coordinates_of_present, y, settings=(self.system.form,)))

    def _run_legs(self, kernel: Callable[..., Slice], stops: np.ndarray, room: int) -> tuple[Self, PyTree]:
        """Advance through `stops`, with a kernel that has `room` for more. Its record repeats the last stop."""
        times = np.empty((*np.broadcast_shapes(stops.shape[:-1], np.shape(self.time)), room + 1))
        times[..., 0] = self.time
        times[..., 1:] = stops[..., -1:]
        times[..., 1 : stops.shape[-1] + 1] = stops
        return self._run(kernel, times)

    def handed_over(self, result: Result, work: Callable[["Batch", Column], Result]) -> Result:
        """The `result` for these members, with new rows for those that the solver has found stiff.

        `work` makes those, from such members under the implicit method and from their row numbers. They stay with
        that method, whose kernels most models never need to compile.
        """
        implicit = self.system.when_stiff()
        if implicit is None:
            return result
        rows = self._rows_stiff(True)
        if not len(rows):
            return result
        part = work(dataclasses.replace(self.take(rows), system=implicit), rows)
        whole, part = with_capacity((result, part), capacity_of((result, part)))
        return columns.put(whole, rows, part)

    def _run(self, kernel: Callable[..., Slice], times: np.ndarray) -> tuple[Self, PyTree]:
        self.system.require_digits(times.max(), self.observer)
        batch, record = self._run_slices(kernel, times)
        if (implicit := self.system.when_stiff(for_good=False)) is None:
            return batch, record
        rows = batch._rows_stiff(True)
        stiff = True
        while len(rows):  # the two methods take turns, each on the members that the other has handed over
            part = dataclasses.replace(batch.take(rows), system=implicit if stiff else self.system)
            part, rest = part._run_slices(kernel, _times_of(times, rows))
            batch, record = batch.updated(rows, part), _merged(record, rows, rest)
            stiff = not stiff
            rows = columns.take(rows, part._rows_stiff(stiff))
        return batch, record

    def _rows_stiff(self, stiff: bool) -> Column:
        """The numbers of the sound members that are `stiff`, or of those that are not."""
        members = self.members
        return columns.rows_where(columns.mapped(_has_stiffness, members.control, members.status, settings=(stiff,)))

    def _run_slices(self, kernel: Callable[..., Slice], times: np.ndarray, done: float = 0.0) -> tuple[Self, PyTree]:
        scope = scopes.current()
        steps = max(scope.target.steps_per_call(self.system.step_cost * self.observer.cost(), len(self)), _FEWEST_STEPS)
        if self.runaway is not None:
            steps = _RUNAWAY_STEPS  # the same in any batch, so that a member's fate is its own
        # Only fixed steps gain from a clock that all members share.
        shares_clock = times.ndim == 1 and (kernel is not member_calls.visit or not self.system.solver.adaptive)
        own, common = (None, times) if shares_clock else (np.broadcast_to(times, (len(self), times.shape[-1])), None)
        shared = (self.system, self.observer, common)
        constants, members, own = placed(kernel, (self.constants, self.members, own), (*shared, StepBudget(0.0, steps)))
        record = None
        # Reactions end after very uneven numbers of steps, so the members that go on are packed now and then.
        packs = self.system.events is not None and len(self) > LEAST_TILE
        longest = steps
        while True:
            steps = min(longest, max(done // 2, _FIRST_EVENTS)) if packs else longest
            earlier = members
            began = clock.perf_counter()
            members, seen, over = call_on_device(kernel, (constants, members, own), (*shared, StepBudget(done, steps)))
            if members.past is not None and len(full := rows_with(members.status, OUT_OF_ROOM)):
                if capacity_of(earlier) < _LONGEST_RING:
                    members = with_capacity(fetched(earlier), _RING_GROWTH * capacity_of(earlier))
                    continue
                members = members._replace(status=columns.put(members.status, full, np.full(len(full), SOLVER_FAILED)))
            arrived = columns.count_of(over)
            if self.runaway is not None and arrived < len(self):
                ends = [(each.y, each.t) for each in (earlier, members)]
                given = (*ends, constants.absent, self.runaway, members.status, over)
                status, over = columns.mapped(_without_runaways, *given, settings=(self.system.form,))
                members = members._replace(status=status)
                arrived = columns.count_of(over)
            elif steps == longest:
                longest = _paced(steps, clock.perf_counter() - began)
            record = seen if record is None else _first_seen(record, seen)
            done += steps
            batch = dataclasses.replace(self, constants=constants, members=members)
            if arrived == len(self):
                if self.horizon:
                    scope.report(float(times[..., -1].min()) / self.horizon)
                return dataclasses.replace(batch, time=times[..., -1][()]), record
            if self.horizon:
                scope.report(progress_of(members, self.horizon))
            if packs and arrived > _WORTH_PACKING * len(self):
                rows = rows_with(over, False)
                part, rest = batch.take(rows)._run_slices(kernel, _times_of(times, rows), done)
                batch = dataclasses.replace(batch.updated(rows, part), time=times[..., -1][()])
                return batch, _merged(record, rows, rest)


def _paced(steps: float, seconds: float) -> float:
    """The steps of the next slice, after one of this many steps took so long."""
    factor = min(max(_SLICE_SECONDS / max(seconds, 1e-9), 1 / _SLICE_GROWTH), _SLICE_GROWTH)
    return max(steps * factor // 1, _FEWEST_STEPS)


def rows_with(column: Column | Array, value: int) -> Column:
    """The numbers of the rows that hold this value."""
    return columns.rows_where(columns.mapped(operator.eq, column, settings=(value,)))


def progress_of(members: Member, horizon: float) -> float:
    """The share of the time to the horizon that the members have covered. One that has failed has covered all."""
    covered = columns.mapped(_covered, members.status, members.t, np.broadcast_to(horizon, len(members.t)))
    return float(columns.total_of(covered)) / (len(members.t) * horizon)


def _covered(status: PyTree, t: PyTree, horizon: PyTree) -> PyTree:
    return namespace_of(t).where(status == OK, t, horizon)


def _coordinates_of_present(y: Leaves, form: Form) -> PyTree:
    return coordinates_of(form, y, ())


def _has_stiffness(control: PyTree, status: PyTree, stiff: bool) -> PyTree:
    return (control.stiff == stiff) & (status == OK)


def _without_runaways(
    earlier: PyTree, later: PyTree, absent: PyTree, runaway: Runaway, status: PyTree, over: PyTree, form: Form
) -> PyTree:
    """The status and whether the run is over, once the members that ran away in a slice have diverged."""
    xp = namespace_of(status)
    before, after = (
        (xp.abs(on_logged(form, "exp", coordinates_of(form, y, absent))) / runaway.size).max(axis=1)
        for y, _ in (earlier, later)
    )
    lost = ~over & (after > xp.maximum(before, 1)) & (later[1] - earlier[1] < _RUNAWAY_STEPS * runaway.step)
    return xp.where(lost, DIVERGED, status), over | lost


def _times_of(times: np.ndarray, rows: Column) -> np.ndarray:
    return times if times.ndim == 1 else times[np.asarray(rows)]


def _merged(record: PyTree, rows: Column, rest: PyTree) -> PyTree:
    """The record, with what these rows went on to record."""
    return columns.put(record, rows, _first_seen(columns.take(record, rows), rest))


def _first_seen(earlier: PyTree, later: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: columns.mapped(_unless_nan, old, new), earlier, later)


def _unless_nan(value: PyTree, otherwise: PyTree) -> PyTree:
    xp = namespace_of(value)
    return xp.where(xp.isnan(value), otherwise, value)
