"""A map's step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.base import FixedStepSolver, register_solver
from jaxpop.integration.solvers.steps import Pushforward, Step


class MapStep(Step):
    def pushforward(self) -> Pushforward:
        _, linear = jax.linearize(lambda x: self.dynamics.rule(x, self.t), self.y_before)
        return lambda vector: (linear(vector), None)


@register_solver
@dataclass(frozen=True)
class Iterate(FixedStepSolver):
    degree = 0

    @property
    def fixed_step(self) -> float:
        return 1.0

    def plan(self, duration: Array) -> tuple[Array, Array]:
        return jnp.round(duration), jnp.ones((), duration.dtype)

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: PyTree) -> Step:
        return MapStep(dynamics, t, h, y, dynamics.rule(y, t))
