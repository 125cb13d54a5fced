"""The one time loop, written for one member."""

import copy
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.checkpointed import repeat
from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.program import Program
from jaxpop.compiler.rarely import select
from jaxpop.hints import PyTree
from jaxpop.integration import delayed_steps
from jaxpop.integration.alarm import Alarm
from jaxpop.integration.dynamics import Constants, Dynamics, Pace, to_coordinates
from jaxpop.integration.extinction import without_the_extinct
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer
from jaxpop.integration.packing import PackedDynamics, Packing, Unpacking, converted, packing_of
from jaxpop.integration.past import Past
from jaxpop.integration.solvers import FixedStepSolver, SelfTimedSolver
from jaxpop.integration.solvers.base import Spans
from jaxpop.integration.status import OK, SOLVER_FAILED
from jaxpop.integration.summation import compensated, nothing_lost
from jaxpop.integration.switched_steps import SwitchedSteps
from jaxpop.integration.switching.crossing import over
from jaxpop.integration.switching.dynamics import SwitchedDynamics
from jaxpop.integration.system import System

# A step of fewer operations runs unchecked, in blocks of this many, since the checks would be a large share of it.
_CHEAP_STEP = 400
_UNCHECKED_STEPS = 128
# In operations and stages. Past these, the GPU compiler takes minutes.
_MOST_UNROLLED = 1300
_MOST_UNROLLED_STAGES = 16


class StepBudget(NamedTuple):
    """A slice of a run, so that the host can look up between slices without changing the result."""

    done: Array | float  # steps that earlier slices were allowed
    steps: Array | float


class Progress(NamedTuple):
    member: Member
    left: StepBudget
    arrived: Array  # whether the member now stands at the time that it was sent to


Counted = tuple[Array, Member]  # with the number of its next step


def start(system: System, x: Leaves, swept: Mapping[str, Array], t: Array) -> tuple[Constants, Member]:
    """A member at state `x`."""
    y, absent = to_coordinates(system.form, x)
    constants = Constants(swept, absent)
    return constants, Integrator(system, constants).start(y, t)


class Integrator:
    """Moves one member, under an observer. Reverse mode needs a `reversible` one to pass through switches."""

    def __init__(
        self, system: System, constants: Constants, observer: Observer | None = None, reversible: bool = False
    ) -> None:
        self.dynamics = system.dynamics(constants)
        self.solver = system.solver
        self.observer = observer or Observer()
        self._system = system
        self._constants = constants
        self.switched = None
        if isinstance(self.dynamics, SwitchedDynamics):
            self.switched = SwitchedSteps(self.dynamics, self.solver, self.observer, reversible)

    def start(self, y: Leaves, t: Array) -> Member:
        """A member at coordinates `y`."""
        if packing := self._packing():
            return converted(self._packed(packing).start(packing.packed(y), t), packing.unpacked)
        dynamics = self.dynamics
        past = Past.at_start(dynamics.delays, dynamics.natural(y), t, self.solver.degree) if dynamics.delays else None
        dynamics = dynamics.recalling(past)
        y = self.solver.at_start(dynamics, y)
        if self._system.opening is not None:
            y, moment = _opened(dynamics, self._system.opening, y, t)
            past = past and past.with_breakpoint(jnp.asarray(True), 0, moment)
        y = dynamics.wrapped(y)
        modes = None
        if isinstance(dynamics, SwitchedDynamics):
            modes = dynamics.first_modes(y, t)
            dynamics = dynamics.held(modes)
        control = self.solver.first_control(dynamics, y, t) if isinstance(self.solver, SelfTimedSolver) else None
        status = dynamics.status(y)
        for length in dynamics.delay_lengths:  # which a fit may have moved
            status = jnp.where((length == 0) | (length >= self.solver.shortest_delay), status, SOLVER_FAILED)
        memory = self.solver.prepare(dynamics, y, t)
        return Member(y, t, status, memory, control, modes=modes, past=past, lost=nothing_lost(dynamics, y))

    def fixed_step(self, member: Member, t: Array, h: Array) -> Member:
        """One step of a map or a fixed-step solver.

        A failed member steps on, since holding it costs more. It is held if the rule has a loop, which may never end.
        """
        if self.switched:
            return self.switched.fixed_step(member, t, h)
        moved = self._checked(self._unchecked_step(member, t, h, self.observer), t + h)
        return moved._replace(y=select(moved.status == OK, moved.y, member.y)) if self.dynamics.form.loops else moved

    def retrace(self, member: Member, t: Array, h: Array, end: Array) -> Member:
        """Take a run's step once more and without checks, for reverse mode. With `h` = 0 the run did not take it."""
        if self.switched:
            if self.solver.adaptive:
                return self.switched.retrace(member, end)
            return select(h > 0, self.switched.fixed_step(member, t, h), member)
        moved = self._unchecked_step(member, t, h, self.observer)
        # A flow's step of no length leaves the state as it is anyway.
        y = moved.y if self.solver.degree else select(h > 0, moved.y, member.y)
        return moved._replace(y=y, memory=select(h > 0, moved.memory, member.memory))

    def _unchecked_step(self, member: Member, t: Array, h: Array, observer: Observer) -> Member:
        drawn = dynamics = self.dynamics.recalling(member.past)
        if dynamics.form.noise:
            assert isinstance(self.solver, FixedStepSolver)
            drawn = dynamics.drawn(self.solver.tick(t, h))
        step = self.solver.step(drawn, member.y, t, h, member.memory)
        seen = observer.update(member.seen, step)
        member = delayed_steps.noting(member, step)
        y, lost = compensated(step, step.y_after, member.lost)
        y, memory = without_the_extinct(self.solver, step, y)
        member = member._replace(y=dynamics.wrapped(y), memory=memory, seen=seen, lost=lost)
        return delayed_steps.caught_up(drawn, self.solver, member, t + h, jnp.asarray(True))

    def _checked(self, member: Member, t: Array) -> Member:
        running = member.status == OK
        status = jnp.where(running, self.dynamics.status(member.y), member.status)
        return member._replace(t=jnp.where(running, t, member.t), status=status)

    def adaptive_step(self, member: Member, stop: Array) -> Member:
        """One attempt at a step towards `stop`. If it is rejected, only the step control changes."""
        if self.switched:
            return self.switched.adaptive_step(member, stop)
        assert isinstance(self.solver, SelfTimedSolver) and member.control is not None
        dynamics = self.dynamics.recalling(member.past)
        end = self.solver.next_time(dynamics, member.t, member.control, stop)
        end = delayed_steps.before_breakpoints(dynamics, member, end)
        step, end = self.solver.step_towards(dynamics, member.y, member.t, end, member.memory)
        seen = self.observer.update(member.seen, step)
        verdict = self.solver.judge(step, member.control, stop, self.observer.error(seen, stop - end))
        y, lost = compensated(step, verdict.y, member.lost)
        y, memory = without_the_extinct(self.solver, step, y)
        moved = (self.dynamics.wrapped(y), end, memory, seen, lost)
        kept = (member.y, member.t, member.memory, member.seen, member.lost)
        y, t, memory, seen, lost = select(verdict.accepted, moved, kept)
        member = Member(y, t, verdict.status, memory, verdict.control, seen, past=member.past, lost=lost)
        member = delayed_steps.noting(member, step)
        return delayed_steps.caught_up(dynamics, self.solver, member, t, jnp.asarray(verdict.accepted))

    def has_stopped(self, member: Member) -> Array:
        """Whether it has failed, or waits for another solver because it has turned stiff or ceased to be."""
        failed = member.status != OK
        if isinstance(self.solver, SelfTimedSolver) and member.control is not None:
            return failed | self.solver.hands_over(member.control)
        return failed

    def under_way(self, member: Member, stop: Array) -> Array:
        return ~self.has_stopped(member) & (member.t < stop)

    def advance(self, member: Member, begin: Array, stop: Array, budget: StepBudget) -> Progress:
        """Move from `begin` to `stop`, or as far as the budget goes."""
        if packing := self._packing():
            progress = self._packed(packing).advance(converted(member, packing.packed), begin, stop, budget)
            return progress._replace(member=converted(progress.member, packing.unpacked))
        if self.solver.adaptive:
            return self._advance_adaptively(member, stop, budget)
        return self._advance_evenly(member, begin, stop, budget)

    def advance_at_once(self, member: Member, begin: Array, stop: Array) -> Member:
        """Move all the way to `stop` by adaptive steps, with no host to hand a stiff member over in between."""
        member = self.advance(member, begin, stop, StepBudget(0.0, jnp.inf)).member
        if (implicit := self._system.when_stiff()) is None:
            return member
        return Integrator(implicit, self._constants, self.observer).advance_at_once(member, begin, stop)

    def advance_reversibly(self, member: Member, begin: Array, h: Array, most: int, count: Array | None) -> Member:
        """Take `most` fixed steps, or only `count` of them, in a loop that reverse mode can pass."""
        return repeat(lambda moved, n: self.fixed_step(moved, begin + n.astype(h.dtype) * h, h), member, most, count)

    def visit(
        self, member: Member, times: Array, budget: StepBudget, recorded: Callable[[Member], Leaves] = attrgetter("y")
    ) -> tuple[Member, Leaves, Array]:
        """Advance from `times[0]` through the later times, and record the coordinates at each, or what is `recorded`.

        Returns the member, the record, and whether the run is over. What this slice of the run did not see,
        or what follows a failure, is NaN in the record.
        """

        def leg(carry: tuple[Member, StepBudget], span: Array) -> tuple[tuple[Member, StepBudget], PyTree]:
            member, left, arrived = self.advance(carry[0], span[0], span[1], carry[1])
            valid = arrived & (member.status == OK)
            return (member, left), (tuple(jnp.where(valid, value, jnp.nan) for value in recorded(member)), arrived)

        (member, _), (record, arrived) = lax.scan(leg, (member, budget), jnp.stack([times[:-1], times[1:]], axis=1))
        return member, record, arrived[-1] | self.has_stopped(member)

    def _packing(self) -> Packing | None:
        system = self._system
        is_plain = not (system.switching or system.delays or system.opening or system.form.noise)
        return packing_of(self.dynamics.form) if self.solver.packs and is_plain else None

    def _packed(self, packing: Packing) -> Self:
        twin = copy.copy(self)
        twin.dynamics = PackedDynamics(self.dynamics, packing)
        twin.observer = Unpacking(self.observer)
        return twin

    def _advance_evenly(self, member: Member, begin: Array, stop: Array, budget: StepBudget) -> Progress:
        assert isinstance(self.solver, FixedStepSolver)
        count, spans = self.solver.steps(begin, stop, bool(self.dynamics.form.noise))
        first = jnp.minimum(budget.done, count)
        last = jnp.minimum(first + budget.steps, count)
        is_plain = not (self.switched or self.dynamics.form.loops) and member.past is None
        if self.dynamics.form.pace.block == 1 and self._system.step_cost <= _CHEAP_STEP and is_plain:
            member = lax.while_loop(
                lambda counted: counted[0] < last,
                lambda counted: self._block(*counted, jnp.minimum(counted[0] + _UNCHECKED_STEPS, last), spans),
                (first, member),
            )[1]
        else:
            member = self._checked_steps(first, member, last, spans)
        left = StepBudget(budget.done - first, budget.steps - (last - first))
        return Progress(member, left, (last == count) & (budget.done <= count) & (budget.steps > 0))

    def _checked_steps(self, first: Array, member: Member, last: Array, spans: Spans) -> Member:
        pace = self._fixed_pace()

        def step(index: Array, member: Member) -> Member:
            t, h = spans(index)
            # An accelerator would launch a kernel for each function of a time that all members share.
            return self.fixed_step(member, t + 0 * member.t if pace.block > 1 else t, h)

        counted = (first, member)
        for size in dict.fromkeys((pace, Pace())):  # blocks, then the rest
            counted = _repeat(lambda index, _, steps: index + steps <= last, step, counted, size)
        return counted[1]

    def _block(self, first: Array, member: Member, last: Array, spans: Spans) -> Counted:
        """Steps under a cheap alarm. A member that sets it off takes them again with checks, to find its failure."""

        def unchecked(offset: Array, carry: tuple[Member, Alarm]) -> tuple[Member, Alarm]:
            moved = self._unchecked_step(carry[0], *spans(first + offset.astype(first.dtype)), self.observer)
            x = self.solver.floored(self.dynamics, carry[0].y, carry[0].memory)
            return moved, carry[1].after(self.dynamics.form, x)

        def checked(counted: Counted) -> Counted:
            index, member = counted
            t, h = spans(index)
            return index + 1, self._checked(self._unchecked_step(member, t, h, Observer()), t + h)

        steps = (last - first).astype(jnp.int32)
        moved, alarm = lax.fori_loop(jnp.int32(0), steps, unchecked, (member, Alarm.silent(self.dynamics.form)))
        again = (first, lax.stop_gradient(member._replace(seen=())))
        until = jnp.where(alarm.rings, last, first)
        _, replayed = lax.while_loop(lambda at: (at[0] < until) & (at[1].status == OK), checked, again)
        moved = moved._replace(t=replayed.t, status=replayed.status)
        t, h = spans(last - 1)
        return last, self._checked(moved, t + h)

    def _advance_adaptively(self, member: Member, stop: Array, budget: StepBudget) -> Progress:
        pace = self.dynamics.form.pace
        limit = _attempts(member) + budget.steps

        def active(member: Member) -> Array:
            return self.under_way(member, stop) & (_attempts(member) < limit)

        def attempt(_: Array, member: Member) -> Member:
            moved = self.adaptive_step(member, stop)
            return select(active(member), moved, member) if pace.block > 1 else moved

        counted = (jnp.zeros(()), member)
        member = _repeat(lambda _, member, __: active(member), attempt, counted, pace._replace(unroll=1))[1]
        if isinstance(self.solver, SelfTimedSolver) and self.solver.prepares_last:
            member = member._replace(memory=self.solver.prepare(self._dynamics_of(member), member.y, member.t))
        return Progress(member, budget._replace(steps=limit - _attempts(member)), member.t == stop)

    def _dynamics_of(self, member: Member) -> Dynamics:
        dynamics = self.dynamics.recalling(member.past)
        return dynamics.held(member.modes) if isinstance(dynamics, SwitchedDynamics) and member.modes else dynamics

    def _fixed_pace(self) -> Pace:
        pace = self.dynamics.form.pace
        cost = self._system.step_cost * self.observer.cost()
        most = min(_MOST_UNROLLED / cost, _MOST_UNROLLED_STAGES / self.solver.evaluations)
        while pace.unroll > max(most, 1):
            pace = pace._replace(unroll=pace.unroll // 2)
        return pace


def _opened(dynamics: Dynamics, opening: Program, y: Leaves, t: Array) -> tuple[Leaves, Array]:
    """The coordinates after the jumps at time 0, with the derivative that the jumps' time gives them; and that time."""
    jump = dynamics.measure(opening)
    moment = jump(dynamics.natural(y), t)[-1]

    def moved(y: Leaves, duration: Array) -> Leaves:
        if dynamics.method.degree == 0 or dynamics.form.noise:
            return y
        return tuple(value + over(duration, slope) for value, slope in zip(y, dynamics.field(y, t)))

    return moved(dynamics.jumped(moved(y, moment), lambda x: jump(x, t)[:-1]), -moment), moment


def _attempts(member: Member) -> Array:
    assert member.control is not None
    return member.control.attempts


def _repeat(
    room: Callable[[Array, Member, int], Array], step: Callable[[Array, Member], Member], counted: Counted, pace: Pace
) -> Counted:
    """Step while there is `room` for a block. A block has a fixed length, so it never waits for the host."""

    def block(counted: Counted) -> Counted:
        index, member = counted

        def one(offset: Array, member: Member) -> Member:
            return step(index + jnp.asarray(offset).astype(index.dtype), member)

        if pace.block == 1:
            return index + 1, step(index, member)
        return index + pace.block, lax.fori_loop(0, pace.block, one, member, unroll=pace.unroll)

    return lax.while_loop(lambda counted: room(*counted, pace.block), block, counted)
