"""The one time loop, written for one member."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core.fusion import together
from jaxpop.core.layout import Leaves
from jaxpop.core.observers import Observer
from jaxpop.core.solvers import Tsit5
from jaxpop.core.solvers.base import FixedStepSolver
from jaxpop.core.status import OK
from jaxpop.core.system import Dynamics, Pace, System, to_coordinates

Tree = TypeVar("Tree")

# In operations. Past the second, the GPU compiler takes minutes.
_CHEAP_STEP = 140
_MOST_UNROLLED = 1300


class Traits(NamedTuple):
    """What belongs to a member and never changes."""

    swept: Mapping[str, Any]
    absent: Leaves
    key: Any = None  # of its noise


class Member(NamedTuple):
    """What changes as a member moves. After a failure, `t` is its time and `y` means nothing."""

    y: Leaves
    t: Any
    status: Any
    memory: Any  # the solver's
    seen: Any = ()  # the observer's


Counted = tuple[Array, Member]  # with the number of its next step


class Allowance(NamedTuple):
    """A slice of a run, so that the host can look up between slices without changing the result."""

    done: Any  # steps that earlier slices were allowed
    steps: Any


def dynamics_of(system: System, traits: Traits) -> Dynamics:
    return Dynamics(system, traits.swept, traits.absent, traits.key)


def start(system: System, x: Leaves, swept: Mapping[str, Array], t: Array) -> tuple[Traits, Member]:
    """A member at state `x`."""
    y, absent = to_coordinates(system.form, x)
    traits = Traits(swept, absent)
    return traits, start_at(dynamics_of(system, traits), y, t)


def start_at(dynamics: Dynamics, y: Leaves, t: Array) -> Member:
    """A member at coordinates `y`."""
    y = dynamics.wrapped(y)
    return Member(y, t, dynamics.status(y), dynamics.solver.init(dynamics, y, t))


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def fixed_step(dynamics: Dynamics, observer: Observer, member: Member, t: Array, h: Array) -> Member:
    """One step of a map or a fixed-step solver. A failed member steps on, since holding it costs more."""
    assert isinstance(dynamics.solver, FixedStepSolver)
    solver = dynamics.solver
    step = solver.step(dynamics.drawn(solver.tick(t, h)) if dynamics.form.noise else dynamics, member.y, t, h)
    y, running = dynamics.wrapped(step.y_after), member.status == OK
    status = jnp.where(running, dynamics.status(y), member.status)
    if not step.continuous and dynamics.form.layout.split:
        *leaves, status = together([*y, status], dynamics.reads + 4)
        y = tuple(leaves)
    seen = observer.update(member.seen, step)
    return Member(y, jnp.where(running, t + h, member.t), status, member.memory, seen)


def adaptive_step(dynamics: Dynamics, observer: Observer, member: Member, stop: Array) -> Member:
    """One attempt at a step towards `stop`. If it is rejected, only the solver's memory changes."""
    solver = dynamics.solver
    assert isinstance(solver, Tsit5)
    step, end = solver.attempt(dynamics, member.y, member.t, member.memory, stop)
    seen = observer.update(member.seen, step)
    verdict = solver.judge(step, member.memory, observer.error(seen))
    y, t, seen = select(verdict.accepted, (dynamics.wrapped(verdict.y), end, seen), (member.y, member.t, member.seen))
    return Member(y, t, verdict.status, verdict.memory, seen)


def under_way(member: Member, stop: Array) -> Array:
    return (member.status == OK) & (member.t < stop)


def _repeat(room: Callable[..., Array], step: Callable[..., Member], counted: Counted, pace: Pace) -> Counted:
    """Step while there is `room` for a block. A block has a fixed length, so it never waits for the host."""

    def block(counted: Counted) -> Counted:
        index, member = counted

        def one(offset: Array, member: Member) -> Member:
            return step(index + jnp.asarray(offset).astype(index.dtype), member)

        moved = (
            step(index, member) if pace.block == 1 else lax.fori_loop(0, pace.block, one, member, unroll=pace.unroll)
        )
        return index + pace.block, moved

    return lax.while_loop(lambda counted: room(*counted, pace.block), block, counted)


def _fixed_pace(dynamics: Dynamics, observer: Observer) -> Pace:
    pace, evaluations = dynamics.form.pace, dynamics.solver.evaluations
    cost = (dynamics.cost + 4 * dynamics.form.layout.size) * evaluations * observer.cost()
    if pace.block == 1:
        # Of a pair, the second step writes where the first one read, which saves copying back.
        return pace._replace(block=2, unroll=2) if cost <= _CHEAP_STEP else pace
    while pace.unroll > 1 and (pace.unroll * cost > _MOST_UNROLLED or pace.unroll * evaluations > 16):
        pace = pace._replace(unroll=pace.unroll // 2)
    return pace


def advance(
    dynamics: Dynamics, observer: Observer, member: Member, begin: Array, stop: Array, allowance: Allowance
) -> tuple[Member, Allowance, Array]:
    """Move from `begin` to `stop`, or as far as the allowance goes.

    Returns the member, what is left of the allowance, and whether the member now stands at `stop`.
    """
    solver, pace = dynamics.solver, dynamics.form.pace
    if isinstance(solver, FixedStepSolver):
        count, h = solver.plan(stop - begin)
        first = jnp.minimum(allowance.done, count)
        last = jnp.minimum(first + allowance.steps, count)

        def step(index: Array, member: Member) -> Member:
            t = begin + index * h
            # An accelerator would launch a kernel for each function of a time that all members share.
            return fixed_step(dynamics, observer, member, t + 0 * member.t if pace.block > 1 else t, h)

        counted = (first, member)
        for size in dict.fromkeys((_fixed_pace(dynamics, observer), pace._replace(block=1, unroll=1))):
            counted = _repeat(
                lambda index, _, steps: index + steps <= last, step, counted, size
            )  # blocks, then the rest
        left = Allowance(allowance.done - first, allowance.steps - (last - first))
        arrived = (last == count) & (allowance.done <= count) & (allowance.steps > 0)
        return counted[1], left, arrived

    limit = member.memory.attempts + allowance.steps

    def active(member: Member) -> Array:
        return under_way(member, stop) & (member.memory.attempts < limit)

    def attempt(_: Array, member: Member) -> Member:
        moved = adaptive_step(dynamics, observer, member, stop)
        return select(active(member), moved, member) if pace.block > 1 else moved

    member = _repeat(lambda _, member, __: active(member), attempt, (jnp.zeros(()), member), pace._replace(unroll=1))[1]
    return member, allowance._replace(steps=limit - member.memory.attempts), member.t == stop


def visit(
    dynamics: Dynamics, observer: Observer, member: Member, times: Array, allowance: Allowance
) -> tuple[Member, Leaves, Array]:
    """Advance from `times[0]` through the later times, and record the coordinates at each.

    Returns the member, the record, and whether the run is over. What this slice of the run did not see,
    or what follows a failure, is NaN in the record.
    """

    def leg(carry: tuple[Member, Allowance], span: Any) -> tuple[tuple[Member, Allowance], Any]:
        member, allowance, arrived = advance(dynamics, observer, carry[0], span[0], span[1], carry[1])
        valid = arrived & (member.status == OK)
        return (member, allowance), (tuple(jnp.where(valid, value, jnp.nan) for value in member.y), arrived)

    (member, _), (record, arrived) = lax.scan(leg, (member, allowance), (times[:-1], times[1:]))
    return member, record, arrived[-1] | (member.status != OK)
