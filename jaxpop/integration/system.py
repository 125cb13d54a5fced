"""Equations together with their solver: all that a kernel needs to know of a model."""

import dataclasses
from dataclasses import dataclass

import jax
import numpy as np

from jaxpop.compiler.program import Program
from jaxpop.errors import InputError
from jaxpop.integration.coupling import coupling_of
from jaxpop.integration.dynamics import Constants, Dynamics, Equations
from jaxpop.integration.solvers import Solver
from jaxpop.integration.switching.dynamics import SwitchedDynamics
from jaxpop.integration.switching.modes import Switching, plan_of

# In arithmetic operations, roughly.
_COST_PER_VARIABLE = 4  # of combining a stage and checking the result
_COST_PER_DRAW = 80
_COST_PER_DELAY = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System(Equations):
    solver: Solver
    switching: Switching | None = None
    opening: Program | None = None  # the state after the jumps at time 0, and then their time
    latest: float = np.inf  # the time up to which float32 follows the rule's dependence on it

    def dynamics(self, constants: Constants) -> Dynamics:
        if self.switching is not None:
            return SwitchedDynamics(self, self.switching, self.solver, constants)
        return Dynamics(self, self.solver, constants)

    def when_stiff(self, for_good: bool = True) -> "System | None":
        """The same equations, for the members that the solver hands over."""
        if not self.solver.can_hand_over:
            return None
        is_plain = not (self.may_slide or self.cancellation is not None)
        is_wide = coupling_of(self.program.structure, self.form.layout, is_plain).is_wide
        return dataclasses.replace(self, solver=self.solver.when_stiff(for_good, is_wide))

    def unwatched(self) -> "System":
        """The same equations, for a run of which only the end is needed. Switches and delays read the whole path."""
        solver = None if self.switching or self.delays else self.solver.unwatched(self.form, self.program.structure)
        return self if solver is None else dataclasses.replace(self, solver=solver)

    def require_digits(self, stop: float, observer: object = None) -> None:
        """Refuse a run to a time that float32 cannot tell from its neighbours, if anything reads the time."""
        if self.form.dtype != np.float32:
            return
        if self.switching and stop > self.switching.latest:
            raise InputError(
                f"After t = {self.switching.latest:.3g}, float32 has too few digits to place this model's jumps. Run "
                "it in float64."
            )
        parts = jax.tree.leaves((self, observer), is_leaf=lambda part: isinstance(part, Program))
        if stop > self.latest and any(isinstance(part, Program) and part.structure.uses_time for part in parts):
            raise InputError(
                f"After t = {self.latest:.3g}, float32 has too few digits to follow the time, which this model uses. "
                "Run it in float64."
            )

    @property
    def may_slide(self) -> bool:
        """Whether the rule switches at a surface in the state."""
        noisy = bool(self.form.noise or self.diffusion)
        return (
            self.switching is not None
            and plan_of(self.switching.program.structure, noisy, self.form.layout.size).surfaces > 0
        )

    @property
    def step_cost(self) -> int:
        """The arithmetic operations of one step of one member, roughly. Every budget of work is counted in these."""
        cost = self.program.structure.cost + _COST_PER_VARIABLE * self.form.layout.size
        if self.diffusion:
            cost += self.diffusion.program.structure.cost + _COST_PER_DRAW * self.diffusion.processes.size
        if self.events:
            cost += self.events.structure.cost + _COST_PER_DRAW
        if self.form.noise:
            cost += _COST_PER_DRAW * self.form.noise.size
        cost += _COST_PER_DELAY * len(self.delays.lengths.structure.outputs) if self.delays else 0
        return cost * self.solver.evaluations
