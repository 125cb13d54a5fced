"""The least and greatest value of each variable."""

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.observers.base import Observer, pytree
from jaxpop.integration.solvers import Crossing, Step


@pytree
class Extrema(Observer):
    """For a flow, turning points inside a step count too."""

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: object) -> tuple[Leaves, Leaves]:
        return x, x

    def update(self, seen: tuple[Leaves, Leaves], step: Step) -> tuple[Leaves, Leaves]:
        low, high = seen
        for x in step.extreme_states():
            low = tuple(jnp.where(new < old, new, old) for new, old in zip(x, low))
            high = tuple(jnp.where(new > old, new, old) for new, old in zip(x, high))
        return low, high

    def cross(self, seen: tuple[Leaves, Leaves], crossing: Crossing) -> tuple[Leaves, Leaves]:
        return self.update(seen, crossing)

    def finish(self, seen: tuple[Leaves, Leaves], dynamics: Dynamics) -> dict[str, Array]:
        form = dynamics.form
        low, high = (form.layout.flatten(leaves) for leaves in seen)
        # An angle that passed ±π has been at both ends of its range.
        around = form.layout.per_variable(form.angle) & ((low < -jnp.pi) | (high > jnp.pi))
        return {"min": jnp.where(around, -jnp.pi, low), "max": jnp.where(around, jnp.pi, high)}

    def cost(self) -> int:
        return 2
