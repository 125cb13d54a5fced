"""Equations together with their solver: all that a kernel needs to know of a model."""

from dataclasses import dataclass

import jax

from jaxpop.integration.dynamics import Constants, Dynamics, Equations
from jaxpop.integration.solvers import Solver

# In arithmetic operations, roughly.
_COST_PER_VARIABLE = 4  # of combining a stage and checking the result
_COST_PER_DRAW = 80


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System(Equations):
    solver: Solver

    def dynamics(self, constants: Constants) -> Dynamics:
        return Dynamics(self, self.solver, constants)

    @property
    def step_cost(self) -> int:
        """The arithmetic operations of one step of one member, roughly. Every budget of work is counted in these."""
        cost = self.program.structure.cost + _COST_PER_VARIABLE * self.form.layout.size
        if self.diffusion:
            cost += self.diffusion.program.structure.cost + _COST_PER_DRAW * self.diffusion.processes.size
        if self.form.noise:
            cost += _COST_PER_DRAW * self.form.noise.size
        return cost * self.solver.evaluations
