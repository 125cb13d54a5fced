"""The classical fourth-order Runge-Kutta method."""

from dataclasses import dataclass

from jax import Array

from jaxpop.core.layout import Leaves
from jaxpop.core.solvers.base import EvenSteps, Step, register_solver
from jaxpop.core.solvers.runge_kutta import RungeKuttaStep, Tableau
from jaxpop.core.system import Dynamics

TABLEAU = Tableau(
    nodes=(0, 0.5, 0.5, 1),
    stages=((0.5,), (0, 0.5), (0, 0, 1)),
    solution=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    error=None,
    interpolant=((1, 0, 0, 0), (-1.5, 1, 1, -0.5), (2 / 3, -2 / 3, -2 / 3, 2 / 3)),
)


@register_solver
@dataclass(frozen=True)
class RK4(EvenSteps):
    """Fixed steps of `dt`, shortened evenly where `dt` does not divide the time to the next output."""

    evaluations = 4

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> Step:
        return RungeKuttaStep(TABLEAU, dynamics, y, t, h)
