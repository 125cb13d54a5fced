"""How far nearby runs can come to be from a member."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpop.core.layout import Leaves
from jaxpop.core.observers.base import Observer, pytree
from jaxpop.core.observers.tangent import Frame, Tangent
from jaxpop.core.solvers import Step
from jaxpop.core.system import Dynamics

Seen = tuple[Frame, Array, Array]


@pytree
class Stretch(Observer):
    """The logarithm of a tangent vector's greatest stretching before the time `middle`, and after it."""

    middle: Any

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: Any) -> Seen:
        return Tangent(1).init(dynamics, x, t, given), jnp.zeros_like(t), jnp.full_like(t, -jnp.inf)

    def update(self, seen: Seen, step: Step) -> Seen:
        frame = Tangent(1).update(seen[0], step)
        growth, late = Tangent(1).finish(frame, step.dynamics)["growth"][0], step.t + step.h > self.middle
        return frame, *(jnp.where(due & (growth > most), growth, most) for due, most in zip((~late, late), seen[1:]))

    def finish(self, seen: Seen, dynamics: Dynamics) -> tuple[Array, Array]:
        return seen[1:]

    def error(self, seen: Seen) -> Array:
        return Tangent(1).error(seen[0])

    def cost(self) -> int:
        return Tangent(1).cost()
