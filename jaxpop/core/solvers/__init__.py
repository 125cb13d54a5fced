"""Solvers turn a rule into steps. A map's solver just applies the rule."""

from jaxpop.core.solvers.base import Solver, Step
from jaxpop.core.solvers.euler_maruyama import EulerMaruyama
from jaxpop.core.solvers.iterate import Iterate
from jaxpop.core.solvers.rk4 import RK4
from jaxpop.core.solvers.tsit5 import Tsit5

__all__ = ["RK4", "EulerMaruyama", "Iterate", "Solver", "Step", "Tsit5"]
