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
from jaxpop.compiler.rarely import select
from jaxpop.integration import draws
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.adaptive import Control
from jaxpop.integration.solvers.base import Solver, register_solver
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
    status: Array

    def extreme_states(self) -> Sequence[Leaves]:
        return [self.after]

    def pushforward(self) -> Pushforward:
        raise NotImplementedError("Counts have no derivative.")


@register_solver
@dataclass(frozen=True)
class Gillespie(Solver):
    max_steps: float

    adaptive = True
    degree = 0
    stochastic = True

    def counted(self, dynamics: Dynamics, y: Leaves) -> Leaves:
        """Whole numbers, rounded up or down at random so that they keep their mean."""
        levels = draws.uniforms(draws.stream_of(dynamics.key, "rounding"), len(y), dynamics.form.dtype)[0]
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

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: Pending) -> Holding:
        return self.step_towards(dynamics, y, t, t + h, memory)

    def step_towards(self, dynamics: Dynamics, y: Leaves, t: Array, stop: Array, pending: Pending) -> Holding:
        """To the next event, or to `stop` if that comes first."""
        dtype = dynamics.form.dtype
        (level, choice), stream = draws.uniforms(pending.stream, 2, dtype)
        exponential = -vector_math.log(level + draws.LEAST_LEVEL)
        results = dynamics.next_event(y, pending.since.astype(dtype), exponential, choice, pending.window)
        after = tuple(results[: len(y)])
        event = Event(*results[len(y) :])
        time = jnp.maximum(jnp.minimum(pending.since + event.wait, event.due), t)
        happens = time <= stop
        end = jnp.where(happens, time, stop)
        later = select(happens, Pending(time, stream, event.window), pending)
        step = Holding(dynamics, t, end - t, y, select(happens, after, y), later)
        step.end = end
        own = dynamics.status(after)
        # Beyond this, adding 1 changes nothing.
        most = 2.0 ** (jnp.finfo(dtype).nmant + 1)
        for value in (value for value, is_count in zip(after, dynamics.form.counted) if is_count):
            own = jnp.where(value >= most, DIVERGED, own)
        step.status = jnp.where(happens, jnp.where(event.status == OK, own, event.status.astype(own.dtype)), OK)
        return step

    def judged(self, step: Holding, control: Control) -> tuple[Control, Array]:
        attempts = control.attempts + 1
        spent = (attempts >= self.max_steps) & (step.status == OK)
        return control._replace(attempts=attempts), jnp.where(spent, SOLVER_FAILED, step.status)
