"""Which variables a map's rule has cut to exactly 0, as `max(..., 0)` does after an overshoot."""

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.observers.base import Observer, pytree
from jaxpop.integration.solvers import Step

UNDERFLOWING = 1e-250  # a population below this may reach 0 in one step merely because floats end
_NEIGHBOUR = 1 - 1e-9  # times a state: far beyond round-off, and far inside any region that matters


@pytree
class Cutoff(Observer):
    """For each variable, whether the rule gave 0 for a neighbouring state too, when the variable was last present.

    That tells a cut, which takes a whole region of states to 0, from a lucky hit and from dwindling away.
    `given` holds the flags of the run that this one continues.
    """

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: Array) -> Leaves:
        return dynamics.form.layout.unflatten(given)

    def update(self, seen: Leaves, step: Step) -> Leaves:
        neighbour = step.dynamics.rule(tuple(leaf * _NEIGHBOUR for leaf in step.before), step.t)
        return tuple(
            jnp.where(before == 0, cut, (jnp.abs(before) > UNDERFLOWING) & (after == 0))
            for cut, before, after in zip(seen, step.before, neighbour)
        )

    def finish(self, seen: Leaves, dynamics: Dynamics) -> Array:
        return dynamics.form.layout.flatten(seen)
