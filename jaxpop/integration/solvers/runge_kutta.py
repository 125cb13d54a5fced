"""An explicit Runge-Kutta step from any tableau, with its interpolant and its derivative."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from jaxpop.compiler.layout import Leaves, add
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.stages import Stages, is_worth_a_loop
from jaxpop.integration.solvers.steps import ContinuousStep, Polynomial, Pushforward

Weights = Sequence[float]
Solved = tuple[list[Leaves], list[Leaves], Leaves]  # the stages' points, their slopes, and the solution


class Tableau(NamedTuple):
    nodes: Weights
    stages: Sequence[Weights]  # of the second stage onwards
    solution: Weights | None  # None if the last stage is evaluated at the solution
    error: Weights | None
    interpolant: Sequence[Weights] | None  # of the first power of the step's fraction onwards


@functools.partial(jax.jit, static_argnums=0, inline=False)
def _weighted(weights: tuple[float, ...], slopes: Sequence[Array], h: Array) -> Array:
    """Traced once for all leaves and all kernels. The first weight goes with `h`, where the leaves share it."""
    terms = (weight / weights[0] * slope for weight, slope in zip(weights[1:], slopes[1:]))
    return (weights[0] * h) * sum(terms, slopes[0])


def combine(weights: Weights, slopes: Sequence[Leaves], h: Array) -> Leaves:
    """The weighted sum of the slopes, times `h`."""
    used = [(weight, slope) for weight, slope in zip(weights, slopes) if weight]
    factors, terms = zip(*used)
    return tuple(_weighted(factors, leaf, h) for leaf in zip(*terms))


class RungeKuttaStep(ContinuousStep):
    """Given the `slope` at its start, the step's memory is the slope at its end."""

    def __init__(
        self, tableau: Tableau, dynamics: Dynamics, y: Leaves, t: Array, h: Array, slope: Leaves | None = None
    ) -> None:
        self._tableau = tableau
        self._length = h.astype(dynamics.form.dtype)
        self.t = t
        self.h = h
        self._points, self._slopes, y_after = self._solved(dynamics, y, slope)
        super().__init__(dynamics, t, h, y, y_after, () if slope is None else self._slopes[-1])

    def _solved(self, dynamics: Dynamics, y: Leaves, slope: Leaves | None) -> Solved:
        slopes, points = self._stages(dynamics, lambda point, t: (dynamics.field(point, t), point), y, slope)
        points = points if slope is None else [y, *points]
        return points, slopes, add(y, self._change(slopes)) if self._tableau.solution else points[-1]

    def _stages(
        self, dynamics: Dynamics, at: Callable[[Leaves, Array], tuple[Leaves, PyTree]], y: Leaves, slope: Leaves | None
    ) -> tuple[list[Leaves], PyTree]:
        """The slopes of the stages from `y`, and whatever else `at` gives at their points and times."""
        stages = Stages(self._tableau.nodes, functools.partial(self._point, y), at)
        return stages.run(y, slope, self.t, self.h, is_worth_a_loop(dynamics, len(self._tableau.nodes)))

    def _point(self, y: Leaves, slopes: Sequence[Leaves]) -> Leaves:
        """The point of the stage that follows those with these slopes."""
        return add(y, combine(self._tableau.stages[len(slopes) - 1], slopes, self._length)) if slopes else y

    def _change(self, slopes: Sequence[Leaves]) -> Leaves:
        return combine(self._tableau.solution or self._tableau.stages[-1], slopes, self._length)

    def change(self) -> Leaves:
        return self._change(self._slopes)

    @property
    def slope_before(self) -> Leaves:
        return self._slopes[0]

    def last_difference(self) -> tuple[Leaves, Leaves]:
        """Between the last two stages' points, and between their slopes."""
        points, slopes = (tuple(map(operator.sub, *stages[-2:])) for stages in (self._points, self._slopes))
        return points, slopes

    def error(self) -> Leaves:
        assert self._tableau.error is not None
        return combine(self._tableau.error, self._slopes, self._length)

    @property
    def polynomials(self) -> list[Polynomial]:
        assert self._tableau.interpolant is not None
        powers = [combine(weights, self._slopes, self._length) for weights in self._tableau.interpolant]
        return list(zip(self.y_before, *powers))

    def linearised(self) -> Pushforward:
        dynamics = self.dynamics
        times = (self.t + node * self.h if node else self.t for node in self._tableau.nodes)
        linear = [jax.linearize(functools.partial(dynamics.field, t=t), y)[1] for y, t in zip(self._points, times)]

        def push(vector: Leaves) -> tuple[Leaves, Leaves | None]:
            slopes: list[Leaves] = []
            for stage in linear:
                slopes.append(stage(self._point(vector, slopes)))
            weights = self._tableau.error
            return add(vector, self._change(slopes)), combine(weights, slopes, self._length) if weights else None

        return push
