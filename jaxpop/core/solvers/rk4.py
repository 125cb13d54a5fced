"""The classical fourth-order Runge-Kutta method."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpop.core.layout import Leaves
from jaxpop.core.solvers.base import FixedStepSolver, Step, register_solver
from jaxpop.core.solvers.runge_kutta import RungeKuttaStep, Tableau
from jaxpop.core.system import Dynamics
from jaxpop.errors import positive_number

TABLEAU = Tableau(
    nodes=(0, 0.5, 0.5, 1),
    stages=((0.5,), (0, 0.5), (0, 0, 1)),
    solution=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    error=None,
    interpolant=((1, 0, 0, 0), (-1.5, 1, 1, -0.5), (2 / 3, -2 / 3, -2 / 3, 2 / 3)),
)


@register_solver
@dataclass(frozen=True)
class RK4(FixedStepSolver):
    """Fixed steps of `dt`, shortened evenly where `dt` does not divide the time to the next output."""

    dt: float
    evaluations = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", positive_number("dt", self.dt))

    def plan(self, duration: Array) -> tuple[Array, Array]:
        steps = duration / self.dt
        # Round-off in the two times must not add a step.
        count = jnp.where(duration > 0, jnp.maximum(jnp.ceil(steps - 1e-4), 1), 0)
        return count, duration / jnp.maximum(count, 1)

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> Step:
        return RungeKuttaStep(TABLEAU, dynamics, y, t, h)
