"""Tangent vectors, for Lyapunov exponents and for the derivative of a whole run."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, dot
from jaxpop.compiler.rarely import select
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics, over_rows
from jaxpop.integration.observers.base import Observer, pytree
from jaxpop.integration.solvers import Crossing, Step
from jaxpop.integration.solvers.adaptive import OBSERVER_LENIENCY

CRUSHED = -1e8
"""The doublings that stand for minus infinity. Finite, so that later growth still shows."""

# Elements of all the vectors times the stages of a step. More are carried as one matrix, which compiles sooner.
_LARGEST_UNROLLED = 64
_MOST_DOUBLINGS = 12  # of a vector's length in one adaptive step, up or down


class Frame(NamedTuple):
    vectors: PyTree  # in units of `scale`: a list of leaves per vector, or a matrix with a row per vector
    doublings: PyTree  # the powers of two that have been taken out of each vector
    scale: Leaves | None
    per_scale: Leaves | None
    error: Array


@pytree
class Tangent(Observer):
    """Carries `count` tangent vectors along with the member.

    With `orthonormal`, Gram-Schmidt follows every step and the stretching is summed (Benettin, Galgani,
    Giorgilli and Strelcyn, "Lyapunov characteristic exponents for smooth dynamical systems and for
    Hamiltonian systems"). Lengths are only kept between 1 and 2, by powers of two, so that a step takes
    no root and no logarithm. Without it the vectors start as the axes, and end as the columns of the run's
    Jacobian. The flag is traced, so both uses share one compilation.

    `given` may hold the size of each variable, which sets the metric. A size of 0 leaves the variable out.
    """

    count: int = dataclasses.field(metadata={"static": True})
    orthonormal: bool = True

    def _unrolled(self, dynamics: Dynamics) -> bool:
        layout = dynamics.form.layout
        return layout.split and self.count * layout.size * max(dynamics.method.evaluations, 2) <= _LARGEST_UNROLLED

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: Array | None) -> Frame:
        layout = dynamics.form.layout
        dtype = dynamics.form.dtype
        # In general position, since an axis may lie in an invariant subspace and never leave it.
        oblique = np.linalg.qr(np.random.default_rng(0).normal(size=(layout.size, self.count)))[0].T
        vectors = jnp.where(self.orthonormal, oblique.astype(dtype), np.eye(self.count, layout.size, dtype=dtype))
        doublings = jnp.zeros(self.count, t.dtype)
        error = jnp.zeros((), dtype)
        scale = None if given is None else layout.unflatten(given.astype(dtype))
        per_scale = None if scale is None else tuple(jnp.where(leaf == 0, 0, 1 / leaf) for leaf in scale)
        if dynamics.totals:

            def within(row: Array) -> Array:
                kept = dynamics.within_totals(x, _times(layout.unflatten(row), scale))
                return layout.flatten(_times(kept, per_scale))

            vectors = jnp.where(self.orthonormal, over_rows(dynamics.form, within, vectors), vectors)
        if self._unrolled(dynamics):
            return Frame([layout.unflatten(vector) for vector in vectors], list(doublings), scale, per_scale, error)
        return Frame(vectors, doublings, scale, per_scale, error)

    def update(self, seen: Frame, step: Step) -> Frame:
        push = step.pushforward()
        layout = step.dynamics.form.layout
        state = step.after if step.dynamics.totals else ()

        def move(vector: Leaves) -> tuple[Leaves, Array]:
            moved, error = push(_times(vector, seen.scale))
            kept = _times(step.dynamics.within_totals(state, moved), seen.per_scale)
            if error is None:
                return kept, jnp.zeros_like(seen.error)
            moved = _times(moved, seen.per_scale)
            error = _times(error, seen.per_scale)
            return kept, dot(error, error) / (dot(moved, moved) + _tiny(seen.error))

        def move_row(row: Array) -> tuple[Array, Array]:
            moved, error = move(layout.unflatten(row))
            return layout.flatten(moved), error

        vectors: PyTree
        doublings: PyTree
        if isinstance(seen.vectors, list):
            rows, errors = zip(*map(move, seen.vectors))
            vectors, powers = self._orthogonalise(rows, seen.vectors)
            doublings = [total + power.astype(total.dtype) for total, power in zip(seen.doublings, powers)]
        else:
            moved, stacked = over_rows(step.dynamics.form, move_row, seen.vectors)
            vectors, power = self._orthogonalise_rows(moved, seen.vectors)
            errors = (stacked.sum(),)
            powers = [power]
            doublings = seen.doublings + power.astype(seen.doublings.dtype)
        if (is_short := step.dynamics.has_the_extinct(step.y_before)) is not None:  # of a direction, for good
            doublings = select(is_short, _marked(doublings, seen), doublings)
            powers = [jnp.where(is_short & (power < _most_shrinking(seen)), 0, power) for power in powers]
        method = step.dynamics.method
        error = seen.error
        if method.adaptive:
            # A rare population's decay is integrated exactly, so nothing else keeps a step from crushing its vector.
            crush = sum(((power * (1 / _MOST_DOUBLINGS)) ** 10).sum() for power in powers)
            allowed = OBSERVER_LENIENCY * jnp.asarray(method.tolerance).astype(error.dtype)
            error = functools.reduce(operator.add, errors) + crush * allowed**2
        return seen._replace(vectors=vectors, doublings=doublings, error=error)

    def cross(self, seen: Frame, crossing: Crossing) -> Frame:
        """A surface that holds the member crushes a vector. What is left of it is round-off, so that is marked."""
        crossed = self.update(seen, crossing)
        return crossed._replace(doublings=_marked(crossed.doublings, seen), error=seen.error)

    def _shrink(self, vector: Leaves, old: Leaves) -> tuple[Leaves, Array, Array]:
        """The vector at a length between 1 and 2, that length squared, and the power of two taken out."""
        # A trace of the old vector stands in for one that a singular step has crushed.
        vector = tuple(new + _tiny(new) ** 0.5 * before for new, before in zip(vector, old))
        square = jnp.where(self.orthonormal, dot(vector, vector), 1)
        info = jnp.finfo(square.dtype)
        bias = info.maxexp - 1
        integer = np.dtype(f"int{info.bits}")
        power = (((lax.bitcast_convert_type(square, integer) >> info.nmant) & (2 * bias + 1)) - bias) >> 1
        factor = lax.bitcast_convert_type((bias - power) << info.nmant, square.dtype)
        return tuple(leaf * factor for leaf in vector), square * factor * factor, power.astype(square.dtype)

    def _orthogonalise(self, moved: Sequence[Leaves], old: Sequence[Leaves]) -> tuple[list[Leaves], list[Array]]:
        vectors: list[Leaves] = []
        weights: list[Array] = []
        powers = []
        for vector, before in zip(moved, old):
            for other, weight in zip(vectors, weights):
                overlap = jnp.where(self.orthonormal, dot(vector, other) * weight, 0)
                vector = tuple(a - overlap * b for a, b in zip(vector, other))
            vector, square, power = self._shrink(vector, before)
            vectors.append(vector)
            weights.append(1 / square)
            powers.append(power)
        return vectors, powers

    def _orthogonalise_rows(self, moved: Array, old: Array) -> tuple[Array, Array]:
        rows = jnp.arange(self.count)

        def next_row(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix, powers = carry
            (vector,), square, power = self._shrink((matrix[row],), (old[row],))
            overlaps = jnp.where(self.orthonormal & (rows > row), (matrix * vector).sum(axis=1) / square, 0)
            matrix = jnp.where((rows == row)[:, None], vector, matrix - overlaps[:, None] * vector)
            return matrix, jnp.where(rows == row, power, powers)

        return lax.fori_loop(0, self.count, next_row, (moved, jnp.zeros(self.count, moved.dtype)))

    def finish(self, seen: Frame, dynamics: Dynamics) -> dict[str, Array]:
        """`growth` is the logarithm of each vector's stretching, and `vectors` has one per row."""
        vectors = seen.vectors
        doublings = seen.doublings
        if isinstance(vectors, list):
            vectors = jnp.stack([dynamics.form.layout.flatten(v) for v in vectors])
            doublings = jnp.stack(doublings)
        lengths = jnp.sqrt(jnp.where(self.orthonormal, (vectors * vectors).sum(axis=1), 1))
        growth = math.log(2) * doublings + jnp.log(lengths).astype(doublings.dtype)
        return {"growth": growth, "vectors": vectors / lengths[:, None]}

    def error(self, seen: Frame, ahead: Array) -> Array:
        return seen.error

    def cost(self) -> int:
        return 1 + 3 * self.count


def _most_shrinking(seen: Frame) -> float:
    """The doublings of one step below which a vector has been crushed to round-off."""
    return 0.5 * float(np.log2(np.finfo(seen.error.dtype).eps))


def _marked(doublings: PyTree, seen: Frame) -> PyTree:
    """The new doublings, with `CRUSHED` added for each vector that has just been."""
    least = _most_shrinking(seen)
    return jax.tree.map(lambda new, old: jnp.where(new - old < least, old + CRUSHED, new), doublings, seen.doublings)


def _times(vector: Leaves, factors: Leaves | None) -> Leaves:
    return vector if factors is None else tuple(map(operator.mul, vector, factors))


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) * 1e6
