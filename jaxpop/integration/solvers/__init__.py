"""Solvers turn a rule into steps. A map's solver just applies the rule."""

from jaxpop.integration.solvers.adaptive import AdaptiveSolver, SelfTimedSolver
from jaxpop.integration.solvers.base import FixedStepSolver, Solver
from jaxpop.integration.solvers.euler_maruyama import EulerMaruyama
from jaxpop.integration.solvers.iterate import Iterate
from jaxpop.integration.solvers.rk4 import RK4
from jaxpop.integration.solvers.steps import ContinuousStep, Crossing, Step
from jaxpop.integration.solvers.tsit5 import Tsit5

__all__ = [
    "RK4",
    "AdaptiveSolver",
    "ContinuousStep",
    "Crossing",
    "EulerMaruyama",
    "FixedStepSolver",
    "Iterate",
    "SelfTimedSolver",
    "Solver",
    "Step",
    "Tsit5",
]
