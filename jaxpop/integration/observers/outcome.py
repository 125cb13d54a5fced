"""The one number that a sensitivity study is about."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, Vectors
from jaxpop.compiler.program import Program
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.observers.base import Observer, Several, pytree
from jaxpop.integration.observers.quadrature_control import QuadratureControl
from jaxpop.integration.solvers import Crossing, Solver, Step
from jaxpop.integration.solvers.steps import Node

STATISTICS = ("mean", "final", "tapered")


class Tally(NamedTuple):
    total: Array
    peak: Array  # the quantity's largest size over the whole run, against which its errors are judged


@pytree
class Outcome(Observer):
    """One of `STATISTICS` of a scalar quantity, between `begin` and `stop`. A step must end at `begin`.

    It watches the transient too, so that one compiled loop serves the whole run. `total` is linear in the
    quantity, so a derivative can be carried backwards without knowing it.
    """

    quantity: Program
    begin: float
    stop: float
    norm: float  # the sum of the weights
    statistic: str = dataclasses.field(metadata={"static": True})

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: object) -> Tally:
        return Tally(jnp.zeros_like(t), jnp.zeros_like(t))

    def update(self, seen: Tally, step: Step) -> Tally:
        total, peak = seen
        if self.statistic == "final":
            nodes: Sequence[Node] = [Node(step.h, step.t, step.dynamics.measure(self.quantity)(step.before, step.t))]
        else:
            nodes = step.at_nodes(self.quantity)
        for weight, t, values in nodes:
            value = values[0].reshape(()).astype(total.dtype)
            if self.statistic == "tapered":
                weight *= taper(
                    (t - self.begin + (0 if step.dynamics.method.degree else 0.5)) / (self.stop - self.begin)
                )
            if self.statistic != "final":
                total += jnp.where(t > self.begin if isinstance(step, Crossing) else t >= self.begin, weight * value, 0)
        size = lax.stop_gradient(jnp.abs(value))
        return Tally(total, jnp.where((size > peak) & (size < jnp.inf), size, peak))

    def cross(self, seen: Tally, crossing: Crossing) -> Tally:
        return self.update(seen, crossing)

    def value(self, total: Array, dynamics: Dynamics, y: Leaves) -> Array:
        """The statistic of a run that has ended at coordinates `y`."""
        if self.statistic == "final":
            return dynamics.mixed(self.quantity)(dynamics.natural(y), self.stop)[0].reshape(()).astype(total.dtype)
        return total / self.norm

    def watcher(self, solver: Solver) -> Several:
        """This observer under the key "outcome", with the step control that its integral needs."""
        integrates = solver.adaptive and self.statistic != "final"
        return Several({"outcome": self, **({"quadrature": QuadratureControl(self.begin)} if integrates else {})})

    def cost(self) -> int:
        return 2


def taper(fraction: Vectors) -> Vectors:
    """A window on [0, 1] with mean 1, whose first three derivatives vanish at both ends."""
    return 630 * (fraction * (1 - fraction)) ** 4
