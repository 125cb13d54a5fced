"""The classical fourth-order Runge-Kutta method."""

from dataclasses import dataclass

from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.base import EvenSteps, register_solver
from jaxpop.integration.solvers.runge_kutta import PerCapitaStep, RungeKuttaStep, Tableau

_TABLEAU = Tableau(
    nodes=(0, 0.5, 0.5, 1),
    stages=((0.5,), (0, 0.5), (0, 0, 1)),
    solution=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    error=None,
    interpolant=((1, 0, 0, 0), (-1.5, 1, 1, -0.5), (2 / 3, -2 / 3, -2 / 3, 2 / 3)),
)


@register_solver
@dataclass(frozen=True)
class RK4(EvenSteps):
    """Fixed steps of the classical Runge-Kutta method, of order 4.

    Args:
        dt: the length of a step. Steps are shortened evenly where it does not divide the time to the next output.
    """

    degree = 3
    evaluations = 4

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: PyTree) -> RungeKuttaStep:
        per_capita = any(dynamics.form.logged) and not dynamics.may_slide
        return (PerCapitaStep if per_capita else RungeKuttaStep)(_TABLEAU, dynamics, y, t, h)
