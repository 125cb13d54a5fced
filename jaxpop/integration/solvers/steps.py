"""One step of one member, as the loop and the observers see it, whichever solver made it."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.program import Program
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.logarithms import most_growth_in_a_jump

# Maps a tangent vector at the start of a step to one at its end, and to that one's error if it is estimated.
Pushforward = Callable[[Leaves], tuple[Leaves, Leaves | None]]
Polynomial = Sequence[Array]  # by rising power

# Three-point Gauss-Legendre quadrature on [0, 1]: of order 6, so the interpolant limits the accuracy.
_GAUSS = ((5 / 18, 0.5 - math.sqrt(0.15)), (4 / 9, 0.5), (5 / 18, 0.5 + math.sqrt(0.15)))
GAUSS_NODES = tuple(node for _, node in _GAUSS)


class Node(NamedTuple):
    """Of a quadrature over a step."""

    weight: Array
    t: Array
    state: Leaves


class Step(ABC):
    """A move from `t` to `t + h`. Whatever nobody reads is never computed.

    `memory` is what the solver hands to its next step: see `Solver.prepare`.
    """

    def __init__(
        self, dynamics: Dynamics, t: Array, h: Array, y_before: Leaves, y_after: Leaves, memory: PyTree = ()
    ) -> None:
        self.dynamics = dynamics
        self.t = t
        self.h = h
        self.y_before = y_before
        self.y_after = y_after
        self.memory = memory

    @property
    def before(self) -> Leaves:
        return self.dynamics.natural(self.y_before)

    @property
    def after(self) -> Leaves:
        """Angles are not wrapped yet, so that a flow's step is continuous."""
        return self.dynamics.natural(self.y_after)

    def change(self) -> Leaves | None:
        """What the step added to the coordinates, before the sum was rounded; None if it added nothing to them."""
        return None

    def nodes(self) -> Sequence[Node]:
        """A quadrature over the step. The weights add up to `h`."""
        return [Node(self.h, self.t, self.before)]

    def at_nodes(self, quantity: Program) -> Sequence[Node]:
        """The nodes, with a quantity's values in place of the state."""
        measure = self.dynamics.within_step(quantity)
        return [node._replace(state=measure(node.state, node.t)) for node in self.nodes()]

    def extreme_states(self) -> Sequence[Leaves]:
        """States among which each variable has its least and greatest value over the step."""
        return [self.before]

    @abstractmethod
    def pushforward(self) -> Pushforward:
        """The step's derivative, for tangent vectors of the state."""


class ContinuousStep(Step):
    """A flow's step. Averages, extrema, sections and first passages all follow from its interpolant."""

    @property
    @abstractmethod
    def polynomials(self) -> Sequence[Polynomial]:
        """For each leaf, its coordinate as a polynomial in the fraction of the step."""

    @abstractmethod
    def linearised(self) -> Pushforward:
        """The step's derivative, for tangent vectors of the coordinates."""

    @property
    def slope_before(self) -> Leaves:
        return self.dynamics.field(self.y_before, self.t)

    def error(self) -> Leaves:
        """An estimate of the error of `y_after`. Only an adaptive solver's steps need one."""
        raise NotImplementedError(f"{type(self).__name__} has no estimate of its error.")

    def y_at(self, fraction: Array | float) -> Leaves:
        return tuple(evaluate(polynomial, fraction) for polynomial in self.polynomials)

    def at(self, fraction: Array | float) -> Leaves:
        """The state at `t + fraction * h`."""
        return self.dynamics.natural(self.y_at(fraction))

    def nodes(self) -> Sequence[Node]:
        return [Node(weight * self.h, self.t + node * self.h, self.at(node)) for weight, node in _GAUSS]

    def extreme_states(self) -> Sequence[Leaves]:
        turning = tuple(evaluate(polynomial, _turning_point(polynomial)) for polynomial in self.polynomials)
        return [self.dynamics.natural(turning), self.after]

    def pushforward(self) -> Pushforward:
        dynamics = self.dynamics
        linear = self.linearised()
        size = dynamics.floored(self.y_before)

        def scaled(dy: Array, x: Array, before: Array, after: Array) -> Array:
            return dy * x * jnp.exp(after - before)

        def to_natural(change: Leaves) -> Leaves:
            return dynamics.on_logged(scaled, change, size, self.y_before, self.y_after)

        def push(vector: Leaves) -> tuple[Leaves, Leaves | None]:
            end, error = linear(dynamics.on_logged(operator.truediv, vector, size))
            end = dynamics.but_for_the_extinct(self.y_before, to_natural(end))
            return end, None if error is None else to_natural(error)

        return push


class Crossing(Step):
    """A member's passage over a switch, and its jump if there is one. It takes no time.

    Its coordinates are those at `t`, which is just after the moment itself. `before` and `after` are at that moment.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        t: Array,
        delay: Array,
        ends: Sequence[Leaves],
        at_switch: Sequence[Leaves],
        move: Callable[[Leaves], Leaves],
    ) -> None:
        super().__init__(dynamics, t, jnp.zeros_like(t), ends[0], ends[1])
        self._delay = delay.astype(t.dtype)
        self._at_switch = at_switch
        self._move = move

    @property
    def moment(self) -> Array:
        return self.t + self._delay

    @property
    def before(self) -> Leaves:
        return self.dynamics.natural(self._at_switch[0])

    @property
    def after(self) -> Leaves:
        return self.dynamics.natural(self._at_switch[1])

    def nodes(self) -> Sequence[Node]:
        """They move the end of the last step's quadrature to the moment itself, and so give its derivative.

        Each lies a little to its own side, so that a quantity which switches here too is seen to.
        """
        mirrored = tuple(2 * on - beyond for on, beyond in zip(self._at_switch[0], self.y_before))
        states = map(self.dynamics.natural, (mirrored, self.y_after))
        return [Node(sign * self._delay, self.t, state) for sign, state in zip((1, -1), states)]

    def at_nodes(self, quantity: Program) -> Sequence[Node]:
        """Before a surface that is going to hold the member, the quantity is not mixed yet."""
        measures = (self.dynamics.measure(quantity), self.dynamics.mixed(quantity))
        return [node._replace(state=measure(node.state, node.t)) for node, measure in zip(self.nodes(), measures)]

    def extreme_states(self) -> Sequence[Leaves]:
        return [self.after]

    def pushforward(self) -> Pushforward:
        dynamics = self.dynamics
        linear = jax.linearize(self._move, self.y_before)[1]
        size = dynamics.floored(self.y_before)
        most = math.log(most_growth_in_a_jump(dynamics.form.dtype))

        def scaled(dy: Array, x: Array, before: Array, after: Array) -> Array:
            return dy * jnp.where(after - before < most, x * jnp.exp(after - before), jnp.exp(after))

        def push(vector: Leaves) -> tuple[Leaves, None]:
            moved = linear(dynamics.on_logged(operator.truediv, vector, size))
            return dynamics.on_logged(scaled, moved, size, self.y_before, self.y_after), None

        return push


def evaluate(polynomial: Sequence[Array | float], x: Array | float) -> Array:
    return jnp.asarray(functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(polynomial)))


def _derivative(polynomial: Polynomial) -> list[Array]:
    return [power * coefficient for power, coefficient in enumerate(polynomial) if power] or [0 * polynomial[0]]


def _turning_point(polynomial: Polynomial) -> Array:
    """Where in [0, 1] the slope changes sign; 0 if it does not."""
    slope = _derivative(polynomial)
    first = slope[0]
    last = evaluate(slope, 1.0)
    turns = (first < 0) != (last < 0)
    x = first / jnp.where(turns, first - last, 1)
    bend = evaluate(_derivative(slope), x)
    x = jnp.clip(x - evaluate(slope, x) / jnp.where(bend == 0, 1, bend), 0, 1)
    return jax.lax.stop_gradient(jnp.where(turns, x, 0))
