"""The exact stochastic process of a set of reactions, one reaction at a time.

This is the direct method of Gillespie, "Exact stochastic simulation of coupled chemical reactions".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler import vector_math
from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.rarely import rarely, select
from jaxpop.integration import draws
from jaxpop.integration.dynamics import Dynamics, any_of
from jaxpop.integration.solvers.adaptive import Control, SelfTimedSolver, Verdict
from jaxpop.integration.solvers.base import register_solver
from jaxpop.integration.solvers.steps import Pushforward, Step
from jaxpop.integration.status import DIVERGED, OK, SOLVER_FAILED

_FIRST_WINDOW = 1.0  # it doubles or halves at each step, so any length would do


class Pending(NamedTuple):
    """What fixes the next event. An output in between leaves it as it is, so that outputs change no path."""

    since: Array  # the time of the last
    stream: Array  # the place in the member's random numbers
    window: Array  # over which rates that depend on time are bounded


class Event(NamedTuple):
    """The results of a model's event program, after the state that it leads to."""

    wait: Array
    due: Array  # the time of a jump that comes first, or infinity
    window: Array  # for the event after it
    status: Array


class Holding(Step):
    """The state stays as it is until the step's end, where an event may change it."""

    end: Array
    status: Array  # as the event program gives it, in a float

    def extreme_states(self) -> Sequence[Leaves]:
        return [self.after]

    def pushforward(self) -> Pushforward:
        raise NotImplementedError("Counts have no derivative.")


@register_solver
@dataclass(frozen=True)
class Gillespie(SelfTimedSolver):
    max_steps: float

    degree = 0
    stochastic = True

    def at_start(self, dynamics: Dynamics, y: Leaves) -> Leaves:
        """Whole numbers, rounded up or down at random so that they keep their mean."""
        streams = (draws.stream_of(dynamics.key, f"rounding {place}") for place in range(len(y)))
        levels = [draws.uniform_pair(stream, dynamics.form.dtype)[0] for stream in streams]
        return tuple(
            jnp.floor(value) + (value - jnp.floor(value) > level) if is_count else value
            for value, level, is_count in zip(y, levels, dynamics.form.counted)
        )

    def prepare(self, dynamics: Dynamics, y: Leaves, t: Array) -> Pending:
        return Pending(t, draws.stream_of(dynamics.key, "reactions"), jnp.full((), _FIRST_WINDOW, dynamics.form.dtype))

    def first_control(self, dynamics: Dynamics, y: Leaves, t: Array) -> Control:
        """Only its count of attempts is used."""
        zero = jnp.zeros_like(t)
        return Control(zero, (), attempts=zero, strikes=zero, stiffness=zero, milestone=zero)

    def next_time(self, dynamics: Dynamics, t: Array, control: Control, stop: Array) -> Array:
        return stop

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: Pending) -> Holding:
        return self.step_towards(dynamics, y, t, t + h, memory)[0]

    def step_towards(
        self, dynamics: Dynamics, y: Leaves, t: Array, stop: Array, pending: Pending
    ) -> tuple[Holding, Array]:
        """To the next event, or to `stop` if that comes first."""
        dtype = dynamics.form.dtype
        level, choice, stream = draws.uniform_pair(pending.stream, dtype)
        exponential = draws.LEAST_LEVEL - vector_math.log(level + draws.LEAST_LEVEL)  # never 0, or 0/0 could follow
        results = dynamics.next_event(y, pending.since.astype(dtype), exponential, choice, pending.window)
        event = Event(*results[len(y) :])
        time = pending.since + event.wait
        if dynamics.form.clocked:
            time = jnp.where(event.due < jnp.inf, jnp.maximum(event.due, t), time)
        happens = time <= stop
        end = jnp.where(happens, time, stop)
        later = select(happens, Pending(time, stream, event.window if dynamics.form.timed else pending.window), pending)
        step = Holding(dynamics, t, end - t, y, select(happens, tuple(results[: len(y)]), y), later)
        step.end = end
        step.status = jnp.where(happens, event.status, OK)
        return step, end

    def judge(self, step: Holding, control: Control, stop: Array, observer_error: Array | None) -> Verdict:
        """Every event is taken. A cheap look finds the few members whose status needs working out."""
        dynamics = step.dynamics
        form = dynamics.form
        attempts = control.attempts + 1
        most = 2.0 ** (jnp.finfo(form.dtype).nmant + 1)  # from which adding 1 changes nothing
        too_many = any_of([value >= most for value, is_count in zip(step.y_after, form.counted) if is_count])
        undefined = any_of(
            [~jnp.isfinite(value) for value, is_count in zip(step.y_after, form.counted) if not is_count]
        )
        spent = attempts >= self.max_steps

        def failure() -> Array:
            own = jnp.where(too_many, DIVERGED, dynamics.status(step.y_after))
            own = jnp.where(step.status == OK, own, step.status.astype(own.dtype))
            return jnp.where(spent & (own == OK), SOLVER_FAILED, own)

        failed = (step.status != OK) | too_many | undefined | any_of(dynamics.negative(step.y_after)) | spent
        status = rarely(failed, failure, jnp.full((), OK, form.status_dtype))
        return Verdict(True, step.y_after, control._replace(attempts=attempts), status)
