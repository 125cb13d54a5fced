"""The first time at which a condition holds."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.program import Program
from jaxpop.compiler.rarely import select
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.observers.base import Observer, pytree
from jaxpop.integration.solvers import ContinuousStep, Crossing, Step

_LOOKS = 4  # inside a step, which also fix an interpolant of degree 4
_HALVINGS = 40  # of the interval between two looks, which leave round-off


class Bracket(NamedTuple):
    """The step in which the condition first held; until it has, the latest step."""

    reached: Array  # the fraction of the step at which it was seen to hold, or infinity
    t: Array
    h: Array
    samples: tuple[Leaves, ...]  # a flow's coordinates at even fractions of the step, which fix its interpolant


@pytree
class FirstPassage(Observer):
    """When `condition`, from `Model.quantity`, is first true; NaN if it never is.

    A flow's step is looked at four times, and the moment is then found on its interpolant.
    """

    condition: Program

    def _holds(self, dynamics: Dynamics, y: Leaves, t: Array) -> Array:
        return dynamics.measure(self.condition)(dynamics.natural(dynamics.wrapped(y)), t)[0] != 0

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: object) -> Bracket:
        holds = dynamics.measure(self.condition)(x, t)[0] != 0
        degree = dynamics.method.degree
        samples = 0 if degree == 0 else 2 if degree == 1 else _LOOKS + 1
        return Bracket(jnp.where(holds, jnp.zeros_like(t), jnp.inf), t, jnp.zeros_like(t), (x,) * samples)

    def update(self, seen: Bracket, step: Step) -> Bracket:
        looks = max(len(seen.samples) - 1, 1)
        inner = [step.y_at(look / looks) for look in range(1, looks)] if isinstance(step, ContinuousStep) else []
        samples = (step.y_before, *inner, step.y_after)
        reached = jnp.full_like(seen.reached, jnp.inf)
        for look in range(looks, 0, -1):
            holds = self._holds(step.dynamics, samples[look], step.t + step.h * (look / looks))
            reached = jnp.where(holds, look / looks, reached)
        waiting = seen.reached == jnp.inf
        kept = tuple(
            tuple(jnp.where(waiting, a, b) for a, b in zip(new, old)) for new, old in zip(samples, seen.samples)
        )
        reached = jnp.where(waiting, reached, seen.reached)
        t = jnp.where(waiting, step.t, seen.t)
        return Bracket(reached, t, jnp.where(waiting, step.h, seen.h), kept)

    def cross(self, seen: Bracket, crossing: Crossing) -> Bracket:
        now = (seen.reached == jnp.inf) & self._holds(crossing.dynamics, crossing.y_after, crossing.t)
        return select(now, seen._replace(reached=crossing.h, t=crossing.t, h=crossing.h), seen)

    def finish(self, seen: Bracket, dynamics: Dynamics) -> Array:
        fraction = seen.reached
        looks = len(seen.samples) - 1

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = 0.5 * (ends[0] + ends[1])
            place = (middle * looks).astype(dynamics.form.dtype)
            nodes = range(looks + 1)
            weights = [
                math.prod((place - other) / (node - other) for other in nodes if other != node) for node in nodes
            ]
            y = tuple(jnp.asarray(sum(w * value for w, value in zip(weights, leaf))) for leaf in zip(*seen.samples))
            holds = self._holds(dynamics, y, seen.t + middle * seen.h)
            return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

        if seen.samples:
            fraction = lax.fori_loop(0, _HALVINGS, halve, (fraction - 1 / looks, fraction))[1]
        return jnp.where(seen.reached == jnp.inf, jnp.nan, seen.t + fraction * seen.h)

    def cost(self) -> int:
        return 2
