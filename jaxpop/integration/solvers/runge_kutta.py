"""An explicit Runge-Kutta step from any tableau, with its interpolant and its derivative."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves, add
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.steps import ContinuousStep, Polynomial, Pushforward

Weights = Sequence[float]
Stages = tuple[list[Leaves], list[Leaves], Leaves]  # their points, their slopes, and the solution

# Of a population, the share that a stage leaves at least. Only a step far too long for its decline comes near it.
_LEAST_SHARE = 1 / 16


class Tableau(NamedTuple):
    nodes: Weights
    stages: Sequence[Weights]  # of the second stage onwards
    solution: Weights | None  # None if the last stage is evaluated at the solution
    error: Weights | None
    interpolant: Sequence[Weights]  # of the first power of the step's fraction onwards


@functools.partial(jax.jit, static_argnums=0, inline=False)
def _weighted(weights: tuple[float, ...], slopes: Sequence[Array], h: Array) -> Array:
    """Traced once for all leaves and all kernels. The first weight goes with `h`, where the leaves share it."""
    terms = (weight / weights[0] * slope for weight, slope in zip(weights[1:], slopes[1:]))
    return (weights[0] * h) * sum(terms, slopes[0])


def _combine(weights: Weights, slopes: Sequence[Leaves], h: Array) -> Leaves:
    used = [(weight, slope) for weight, slope in zip(weights, slopes) if weight]
    factors, terms = zip(*used)
    return tuple(_weighted(factors, leaf, h) for leaf in zip(*terms))


def _run_stages(
    tableau: Tableau,
    slope_at: Callable[[int, Leaves], Leaves],
    y: Leaves,
    first: Leaves | None,
    h: Array,
) -> Stages:
    points = [y]
    slopes = [slope_at(0, y) if first is None else first]
    for stage, weights in enumerate(tableau.stages, start=1):
        points.append(add(y, _combine(weights, slopes, h)))
        slopes.append(slope_at(stage, points[-1]))
    return points, slopes, add(y, _combine(tableau.solution, slopes, h)) if tableau.solution else points[-1]


class RungeKuttaStep(ContinuousStep):
    """Given the `slope` at its start, the step's memory is the slope at its end."""

    def __init__(
        self, tableau: Tableau, dynamics: Dynamics, y: Leaves, t: Array, h: Array, slope: Leaves | None = None
    ) -> None:
        self._tableau = tableau
        self._length = h.astype(dynamics.form.dtype)
        self._times = [t + node * h if node else t for node in tableau.nodes]
        self._points, self._slopes, y_after = self._stages(dynamics, y, slope)
        super().__init__(dynamics, t, h, y, y_after, () if slope is None else self._slopes[-1])

    def _stages(self, dynamics: Dynamics, y: Leaves, slope: Leaves | None) -> Stages:
        return _run_stages(
            self._tableau, lambda i, point: dynamics.field(point, self._times[i]), y, slope, self._length
        )

    @property
    def slope_before(self) -> Leaves:
        return self._slopes[0]

    def last_difference(self) -> tuple[Leaves, Leaves]:
        """Between the last two stages' points, and between their slopes."""
        points, slopes = (tuple(map(operator.sub, *stages[-2:])) for stages in (self._points, self._slopes))
        return points, slopes

    def error(self) -> Leaves:
        assert self._tableau.error is not None
        return _combine(self._tableau.error, self._slopes, self._length)

    @property
    def polynomials(self) -> list[Polynomial]:
        powers = [_combine(weights, self._slopes, self._length) for weights in self._tableau.interpolant]
        return list(zip(self.y_before, *powers))

    def linearised(self) -> Pushforward:
        dynamics = self.dynamics
        linear = [
            jax.linearize(functools.partial(dynamics.field, t=t), point)[1]
            for point, t in zip(self._points, self._times)
        ]

        def push(vector: Leaves) -> tuple[Leaves, Leaves | None]:
            _, slopes, end = _run_stages(self._tableau, lambda i, v: linear[i](v), vector, None, self._length)
            weights = self._tableau.error
            return end, _combine(weights, slopes, self._length) if weights else None

        return push


class PerCapitaStep(RungeKuttaStep):
    """A step whose stages move the populations themselves, while their logarithms sum up the per-capita rates.

    That takes one exponential for a population, and not one for each stage. The order is the tableau's, since this is
    its step for both together. A population that is too rare to change any rate gains no error from the stages.
    """

    def _stages(self, dynamics: Dynamics, y: Leaves, slope: Leaves | None) -> Stages:
        assert slope is None and self._tableau.solution
        x = dynamics.floored(y)
        least = [
            None if absent is None else jnp.where(absent, -jnp.inf, _LEAST_SHARE * value)
            for value, absent in zip(x, dynamics.absent)
        ]
        slopes = []

        def change_at(stage: int, point: Leaves) -> Leaves:
            if stage:
                point = tuple(a if b is None else jnp.where(a < b, b, a) for a, b in zip(point, least))
            change, rates = dynamics.slopes(point, self._times[stage])
            slopes.append(rates)
            return change

        points = _run_stages(self._tableau, change_at, x, None, self._length)[0]
        return points, slopes, add(y, _combine(self._tableau.solution, slopes, self._length))

    def linearised(self) -> Pushforward:
        linear = jax.linearize(lambda y: self._stages(self.dynamics, y, None)[2], self.y_before)[1]
        return lambda vector: (linear(vector), None)
