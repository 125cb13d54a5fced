"""An explicit Runge-Kutta step from any tableau, with its interpolant and its derivative."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.fusion import OLD_EMITTER, together
from jaxpop.core.layout import Leaves
from jaxpop.core.solvers.base import Pushforward, Step
from jaxpop.core.system import Dynamics

Weights = Sequence[float]

# Three-point Gauss-Legendre quadrature on [0, 1]: of order 6, so the interpolant limits the accuracy.
_GAUSS = ((5 / 18, 0.5 - math.sqrt(0.15)), (4 / 9, 0.5), (5 / 18, 0.5 + math.sqrt(0.15)))


class Tableau(NamedTuple):
    nodes: Weights
    stages: Sequence[Weights]  # of the second stage onwards
    solution: Weights | None  # None if the last stage is evaluated at the solution
    error: Weights | None
    interpolant: Sequence[Weights]  # of the first power of the step's fraction onwards


def _combine(weights: Weights, slopes: Sequence[Leaves], h: Array) -> Leaves:
    return tuple(
        h * functools.reduce(operator.add, [w * slope for w, slope in zip(weights, leaf) if w]) for leaf in zip(*slopes)
    )


def _add(y: Leaves, change: Leaves) -> Leaves:
    return tuple(map(operator.add, y, change))


def _run_stages(
    tableau: Tableau,
    slope_at: Callable[[int, Leaves], Leaves],
    y: Leaves,
    first: Leaves | None,
    h: Array,
    reads: int,
) -> tuple[list[Leaves], list[Leaves], Leaves]:
    """The stages' points, their slopes, and the solution."""
    points, slopes = [y], [together(slope_at(0, y), reads) if first is None else first]
    for stage, weights in enumerate(tableau.stages, start=1):
        point, inputs = _add(y, _combine(weights, slopes, h)), len(y) * sum(map(bool, weights))
        # The old emitter only vectorises loops with few inputs, and a wide rule reads each element many times.
        if OLD_EMITTER or any(map(jnp.ndim, y)):
            point, inputs = together(point, len(y) + inputs + 1), 0
        points.append(point)
        slopes.append(together(slope_at(stage, point), reads + inputs + 1))
    return points, slopes, _add(y, _combine(tableau.solution, slopes, h)) if tableau.solution else points[-1]


class RungeKuttaStep(Step):
    continuous = True

    def __init__(
        self, tableau: Tableau, dynamics: Dynamics, y: Leaves, t: Array, h: Array, slope: Leaves | None = None
    ) -> None:
        self.tableau, self._length = tableau, h.astype(dynamics.form.dtype)
        self._times = [t + node * h if node else t for node in tableau.nodes]
        self._points, self.slopes, y_after = _run_stages(
            tableau,
            lambda stage, point: dynamics.field(point, self._times[stage]),
            y,
            slope,
            self._length,
            dynamics.reads + sum(dynamics.form.logged) * 2,
        )
        super().__init__(dynamics, t, h, y, y_after)

    def error(self) -> Leaves:
        assert self.tableau.error is not None
        return _combine(self.tableau.error, self.slopes, self._length)

    @property
    def polynomials(self) -> list[tuple[Array, ...]]:
        """For each leaf, the interpolant's coefficients by rising power of the step's fraction."""
        powers = [_combine(weights, self.slopes, self._length) for weights in self.tableau.interpolant]
        return list(zip(self.y_before, *powers))

    def y_at(self, fraction: Array | float) -> Leaves:
        return tuple(_evaluate(polynomial, fraction) for polynomial in self.polynomials)

    def at(self, fraction: Array | float) -> Leaves:
        """The state at `t + fraction * h`."""
        return self.dynamics.natural(self.y_at(fraction))

    def nodes(self) -> Sequence[tuple[Array, Array, Leaves]]:
        return [(weight * self.h, self.t + node * self.h, self.at(node)) for weight, node in _GAUSS]

    def extreme_states(self) -> Sequence[Leaves]:
        turning = tuple(_evaluate(polynomial, _turning_point(polynomial)) for polynomial in self.polynomials)
        return [self.dynamics.natural(turning), self.after]

    def pushforward(self) -> Pushforward:
        dynamics = self.dynamics
        linear = [
            jax.linearize(functools.partial(dynamics.field, t=t), point)[1]
            for point, t in zip(self._points, self._times)
        ]
        size = dynamics.floored(self.y_before)

        def to_natural(change: Leaves) -> Leaves:
            def scaled(dy: Array, x: Array, before: Array, after: Array) -> Array:
                return dy * x * jnp.exp(after - before)

            return dynamics.on_logged(scaled, change, size, self.y_before, self.y_after)

        def push(vector: Leaves) -> tuple[Leaves, Leaves | None]:
            start = dynamics.on_logged(operator.truediv, vector, size)
            _, slopes, end = _run_stages(
                self.tableau,
                lambda i, v: linear[i](v),
                start,
                None,
                self._length,
                dynamics.reads + 5 * len(start),
            )
            weights = self.tableau.error
            return to_natural(end), to_natural(_combine(weights, slopes, self._length)) if weights else None

        return push


def _evaluate(coefficients: Sequence[Array], x: Array | float) -> Array:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _derivative(coefficients: Sequence[Array]) -> list[Array]:
    return [power * coefficient for power, coefficient in enumerate(coefficients) if power]


def _turning_point(polynomial: Sequence[Array]) -> Array:
    """Where in [0, 1] the slope changes sign; 0 if it does not."""
    slope = _derivative(polynomial)
    curvature = _derivative(slope)
    first, last = slope[0], _evaluate(slope, 1.0)
    turns = (first < 0) != (last < 0)
    x = first / jnp.where(turns, first - last, 1)
    bend = _evaluate(curvature, x)
    x = jnp.clip(x - _evaluate(slope, x) / jnp.where(bend == 0, 1, bend), 0, 1)
    return jax.lax.stop_gradient(jnp.where(turns, x, 0))
