"""The least value above 0 that each variable has had."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpop.core.layout import Leaves
from jaxpop.core.observers.base import Observer, pytree
from jaxpop.core.solvers import Step
from jaxpop.core.system import Dynamics


@pytree
class Faintest(Observer):
    """Tells a population that a rule has set to 0 from one that has dwindled until it underflowed."""

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: Any) -> Leaves:
        return tuple(jnp.full_like(leaf, jnp.inf) for leaf in x)

    def update(self, seen: Leaves, step: Step) -> Leaves:
        return tuple(jnp.where((new > 0) & (new < old), new, old) for new, old in zip(step.before, seen))

    def finish(self, seen: Leaves, dynamics: Dynamics) -> Array:
        return dynamics.form.layout.flatten(seen)
