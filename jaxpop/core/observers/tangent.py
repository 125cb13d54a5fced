"""Tangent vectors, for Lyapunov exponents and for the derivative of a whole run."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import vector_math
from jaxpop.core.fusion import together
from jaxpop.core.layout import Leaves
from jaxpop.core.observers.base import Observer, pytree
from jaxpop.core.solvers import Step
from jaxpop.core.system import Dynamics

_LARGEST_UNROLLED = 25  # elements of all the vectors; more are carried as one matrix, which compiles sooner


class Frame(NamedTuple):
    vectors: Any  # in units of `scale`: a list of leaves per vector, or a matrix with a row per vector
    growth: Any  # twice the logarithm of how much each vector has been stretched
    scale: Any
    error: Array


@pytree
class Tangent(Observer):
    """Carries `count` tangent vectors along with the member.

    With `orthonormal`, Gram-Schmidt follows every step and the stretching is summed (Benettin, Galgani,
    Giorgilli and Strelcyn, "Lyapunov characteristic exponents for smooth dynamical systems and for
    Hamiltonian systems"). Without it the vectors start as the axes, and end as the columns of the run's
    Jacobian. The flag is traced, so both uses share one compilation.

    `given` may hold the size of each variable, which sets the metric.
    """

    count: int = dataclasses.field(metadata={"static": True})
    orthonormal: Any = True

    def _unrolled(self, dynamics: Dynamics) -> bool:
        layout = dynamics.form.layout
        return layout.split and self.count * layout.size <= _LARGEST_UNROLLED

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: Any) -> Frame:
        layout, dtype = dynamics.form.layout, dynamics.form.dtype
        # In general position, since an axis may lie in an invariant subspace and never leave it.
        oblique = np.linalg.qr(np.random.default_rng(0).normal(size=(layout.size, self.count)))[0].T
        vectors = jnp.where(self.orthonormal, oblique.astype(dtype), np.eye(self.count, layout.size, dtype=dtype))
        growth, error = jnp.zeros(self.count, t.dtype), jnp.zeros((), dtype)
        scale = None if given is None else layout.unflatten(given.astype(dtype))
        if self._unrolled(dynamics):
            return Frame([layout.unflatten(vector) for vector in vectors], list(growth), scale, error)
        return Frame(vectors, growth, scale, error)

    def update(self, seen: Frame, step: Step) -> Frame:
        push, layout = step.pushforward(), step.dynamics.form.layout

        def move(vector: Leaves) -> tuple[Leaves, Array]:
            moved, error = push(_rescale(operator.mul, vector, seen.scale))
            moved = _rescale(operator.truediv, moved, seen.scale)
            if error is None:
                return moved, seen.error
            error = _rescale(operator.truediv, error, seen.scale)
            return moved, _dot(error, error) / (_dot(moved, moved) + _tiny(seen.error))

        if self._unrolled(step.dynamics):
            rows, row_errors = zip(*map(move, seen.vectors))
            vectors, squares = self._orthonormalise(rows, seen.vectors)
            growth = [total + _log(square, total) for total, square in zip(seen.growth, squares)]
            error = functools.reduce(operator.add, row_errors) if step.continuous else seen.error
            return Frame(vectors, growth, seen.scale, error)
        leaves, errors = jax.vmap(move)(layout.unflatten(seen.vectors))
        matrix, stretch = self._orthonormalise_rows(layout.flatten(leaves), seen.vectors)
        return Frame(matrix, seen.growth + _log(stretch, seen.growth), seen.scale, jnp.sum(jnp.asarray(errors)))

    def _unit(self, vector: Leaves, old: Leaves) -> tuple[Leaves, Array]:
        # A trace of the old vector stands in for one that a singular step has crushed.
        vector = together([new + _tiny(new) ** 0.5 * before for new, before in zip(vector, old)], 8 * len(old))
        square = jnp.where(self.orthonormal, _dot(vector, vector), 1)
        shrink = 1 / jnp.sqrt(square)
        return tuple(leaf * shrink for leaf in vector), square

    def _orthonormalise(self, moved: Sequence[Leaves], old: Sequence[Leaves]) -> tuple[list[Leaves], list[Array]]:
        vectors: list[Leaves] = []
        squares = []
        for vector, before in zip(moved, old):
            for unit in vectors:
                overlap = jnp.where(self.orthonormal, _dot(vector, unit), 0)
                vector = tuple(a - overlap * b for a, b in zip(vector, unit))
            unit, square = self._unit(vector, before)
            vectors.append(unit)
            squares.append(square)
        return vectors, squares

    def _orthonormalise_rows(self, moved: Array, old: Array) -> tuple[Array, Array]:
        rows = jnp.arange(self.count)

        def next_row(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix, squares = carry
            (unit,), square = self._unit((matrix[row],), (old[row],))
            overlaps = jnp.where(self.orthonormal & (rows > row), (matrix * unit).sum(axis=1), 0)
            matrix = jnp.where((rows == row)[:, None], unit, matrix - overlaps[:, None] * unit)
            return matrix, jnp.where(rows == row, square, squares)

        return lax.fori_loop(0, self.count, next_row, (moved, jnp.ones(self.count, moved.dtype)))

    def finish(self, seen: Frame, dynamics: Dynamics) -> dict[str, Array]:
        """`growth` is the logarithm of each vector's stretching, and `vectors` has one per row."""
        vectors, growth = seen.vectors, seen.growth
        if self._unrolled(dynamics):
            vectors, growth = jnp.stack([dynamics.form.layout.flatten(v) for v in vectors]), jnp.stack(growth)
        return {"growth": 0.5 * growth, "vectors": vectors}

    def error(self, seen: Frame) -> Array:
        return seen.error

    def cost(self) -> int:
        return 1 + 3 * self.count


def _dot(a: Leaves, b: Leaves) -> Array:
    return functools.reduce(operator.add, [(x * y).sum() for x, y in zip(a, b)])


def _rescale(operation: Any, vector: Leaves, scale: Leaves | None) -> Leaves:
    return vector if scale is None else tuple(map(operation, vector, scale))


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) * 1e6


def _log(square: Array, like: Array) -> Array:
    return vector_math.log(square).astype(like.dtype)
