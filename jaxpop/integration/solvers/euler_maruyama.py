"""The Euler-Maruyama method for Itô equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves, add
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.base import EvenSteps, register_solver
from jaxpop.integration.solvers.steps import ContinuousStep, Node, Polynomial, Pushforward

_TICKS_PER_STEP = 2.0**16


class EulerStep(ContinuousStep):
    """A straight line in the loop's coordinates."""

    def __init__(self, dynamics: Dynamics, t: Array, h: Array, y: Leaves, y_after: Leaves, change: Leaves) -> None:
        super().__init__(dynamics, t, h, y, y_after)
        self._change = change

    def change(self) -> Leaves:
        return self._change

    @property
    def polynomials(self) -> list[Polynomial]:
        return [(before, after - before) for before, after in zip(self.y_before, self.y_after)]

    def nodes(self) -> Sequence[Node]:
        return [Node(0.5 * self.h, self.t, self.before), Node(0.5 * self.h, self.t + self.h, self.after)]

    def extreme_states(self) -> Sequence[Leaves]:
        return [self.after]

    def linearised(self) -> Pushforward:
        _, linear = jax.linearize(lambda y: add(y, _drift(self.dynamics, y, self.t, self.h)), self.y_before)
        return lambda vector: (linear(vector), None)


def _drift(dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> Leaves:
    return tuple(h.astype(value.dtype) * slope for value, slope in zip(y, dynamics.field(y, t)))


@register_solver
@dataclass(frozen=True)
class EulerMaruyama(EvenSteps):
    """Fixed steps of `dt` for a flow with `diffusion=`, read as an Itô equation; of weak order 1.

    A positive entry whose drift and noise are both proportional to it is integrated as its logarithm, with
    Itô's correction. One whose noise fades more slowly, such as a square root, is stopped at 0.

    Args:
        dt: the length of a step. Steps are shortened evenly where it does not divide the time to the next output.
    """

    degree = 1
    stochastic = True

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: PyTree) -> EulerStep:
        whole = _drift(dynamics, y, t, h)
        moved = add(y, whole)
        if dynamics.diffusion is not None:
            # Finer than a step, since shortened steps must not share a draw; coarser than round-off in the time.
            tick = jnp.round((t + 0.5 * h) * (_TICKS_PER_STEP / self.dt))
            x = dynamics.floored(y)
            length = h.astype(dynamics.form.dtype)
            kicks, variances = dynamics.kicks(x, t, tick)

            def of_logarithm(change: Array, variance: Array, size: Array) -> Array:
                return change / size - 0.5 * length * (variance / size / size)

            changes = dynamics.on_logged(of_logarithm, tuple(jnp.sqrt(length) * k for k in kicks), variances, x)
            whole = add(whole, changes)
            # What the drift alone takes below 0 has left the domain.
            moved = tuple(
                jnp.where((value + change < 0) & (value >= 0), 0, value + change) if stopped else value + change
                for value, change, stopped in zip(moved, changes, dynamics.form.stopped)
            )
        return EulerStep(dynamics, t, h, y, moved, whole)
