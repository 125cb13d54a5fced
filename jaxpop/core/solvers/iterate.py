"""A map's step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.layout import Leaves
from jaxpop.core.solvers.base import FixedStepSolver, Pushforward, Step, register_solver
from jaxpop.core.system import Dynamics


class MapStep(Step):
    continuous = False

    def pushforward(self) -> Pushforward:
        _, linear = jax.linearize(lambda x: self.dynamics.rule(x, self.t), self.y_before)
        return lambda vector: (linear(vector), None)


@register_solver
@dataclass(frozen=True)
class Iterate(FixedStepSolver):
    def plan(self, duration: Array) -> tuple[Array, Array]:
        return jnp.round(duration), jnp.ones((), duration.dtype)

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> Step:
        return MapStep(dynamics, t, h, y, dynamics.rule(y, t))
