"""One member's Jacobian, in whichever form suits its model. Those who use it do not know which they have."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Layout, Leaves
from jaxpop.compiler.linear import Elimination
from jaxpop.compiler.sparse_elimination import Pivot, factorised, pivots_for, solved
from jaxpop.compiler.sparsity import Place, SparseTrace
from jaxpop.integration.dynamics import Dynamics, Form, over_rows

Linear = Callable[[Leaves], Leaves]

# Operations to find the entries, and again to eliminate them. Each is code of its own, and these compile in seconds.
_MOST_WRITTEN_OUT = 4000


class Jacobian(ABC):
    """A function's derivatives at one state. One that is not finite, as a root's is at 0, counts as 0."""

    @property
    @abstractmethod
    def diagonal(self) -> Leaves: ...

    @abstractmethod
    def magnitudes(self, vector: Leaves) -> Leaves:
        """Its product with the vector, with each term taken as positive."""

    @abstractmethod
    def resolvent(self, h: Array, apart: Leaves) -> Linear:
        """The inverse of I - h J. If the unknowns that are `apart` depend on no others, no round-off reaches them."""


@dataclass(frozen=True)
class Dense(Jacobian):
    layout: Layout
    matrix: Array

    @property
    def diagonal(self) -> Leaves:
        return self.layout.unflatten((self.matrix * self._identity).sum(axis=1))

    @property
    def _identity(self) -> Array:
        return jnp.eye(len(self.matrix), dtype=self.matrix.dtype)

    def magnitudes(self, vector: Leaves) -> Leaves:
        return self.layout.unflatten((jnp.abs(self.matrix) * jnp.abs(self.layout.flatten(vector))).sum(axis=1))

    def resolvent(self, h: Array, apart: Leaves) -> Linear:
        elimination = Elimination.of(self._identity - h * self.matrix, self.layout.flatten(apart))
        return jax.jit(lambda vector: self.layout.unflatten(elimination.solve(self.layout.flatten(vector))))


@dataclass(frozen=True)
class Sparse(Jacobian):
    entries: dict[Place, Array]  # with the whole diagonal
    pivots: tuple[Pivot, ...]

    @property
    def diagonal(self) -> Leaves:
        return tuple(self.entries[place, place] for place in range(len(self.pivots)))

    def magnitudes(self, vector: Leaves) -> Leaves:
        sizes = list(map(lax.abs, vector))
        terms: list[list[Array]] = [[] for _ in vector]
        for (row, column), entry in self.entries.items():
            terms[row].append(lax.mul(lax.abs(entry), sizes[column]))
        return tuple(functools.reduce(lax.add, row) for row in terms)

    def resolvent(self, h: Array, apart: Leaves) -> Linear:
        """No rows are exchanged, which keeps the unknowns apart by itself."""
        minus_h = -h
        matrix = {place: lax.mul(minus_h, entry) for place, entry in self.entries.items()}
        matrix.update({(place, place): 1 + matrix[place, place] for place, *_ in self.pivots})
        factors = factorised(self.pivots, matrix)
        return jax.jit(lambda vector: solved(self.pivots, factors, vector))


@dataclass(frozen=True)
class Banded(Jacobian):
    """Blocks along the diagonal and on either side of it, as a line or a ring of cells has them."""

    layout: Layout
    blocks: np.ndarray  # as in `Coupling`
    entries: Array  # for each row of blocks: the one to the left of the diagonal, that on it, and that to the right

    @classmethod
    def of(cls, form: Form, blocks: np.ndarray, linear: Callable[[Array], Array]) -> "Banded":
        """Blocks that are three apart share no row, so one product gives a column of each."""
        count, width = blocks.shape
        groups = np.zeros(form.layout.size + 1, np.int32)
        groups[blocks] = np.arange(count)[:, None] % 3 * width + np.arange(width)

        def product(group: Array) -> Array:
            return _in_blocks(blocks, _finite(linear((groups[:-1] == group).astype(form.dtype))))

        images = over_rows(form, product, jnp.arange(3 * width, dtype=np.int32)).reshape(3, width, count, width)
        rows = np.arange(count)[:, None]
        return cls(form.layout, blocks, images[(rows + np.arange(-1, 2)) % 3, :, rows].mT)

    def _leaves(self, values: Array) -> Leaves:
        places = np.argsort(self.blocks, axis=None)[-self.layout.size :]
        return self.layout.unflatten(values.ravel()[places])

    def _blocked(self, leaves: Leaves) -> Array:
        return _in_blocks(self.blocks, self.layout.flatten(leaves))

    @property
    def _identity(self) -> Array:
        return jnp.eye(self.blocks.shape[1], dtype=self.entries.dtype)

    @property
    def diagonal(self) -> Leaves:
        return self._leaves((self.entries[:, 1] * self._identity).sum(axis=-1))

    def magnitudes(self, vector: Leaves) -> Leaves:
        sizes = jnp.pad(jnp.abs(self._blocked(vector)), ((1, 1), (0, 0)))
        beside = jnp.stack([sizes[:-2], sizes[1:-1], sizes[2:]], axis=1)
        return self._leaves((jnp.abs(self.entries) * beside[:, :, None]).sum(axis=(1, 3)))

    def resolvent(self, h: Array, apart: Leaves) -> Linear:
        """By Thomas's method for blocks. Rows are exchanged only within a block."""

        def eliminate(onward: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
            left, middle, right = (-h * row[0][side] for side in range(3))
            elimination = Elimination.of(self._identity + middle - left @ onward, row[1])
            inverse = jax.vmap(elimination.solve, out_axes=1)(self._identity)
            onward = inverse @ right
            return onward, (inverse, left, onward)

        inverses, lefts, onwards = lax.scan(eliminate, 0 * self._identity, (self.entries, self._blocked(apart)))[1]

        def down(earlier: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, left, value = row
            return (inverse @ (value - left @ earlier),) * 2

        def up(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            onward, value = row
            return (value - onward @ later,) * 2

        def solve(vector: Leaves) -> Leaves:
            none = 0 * self._identity[0]
            halfway = lax.scan(down, none, (inverses, lefts, self._blocked(vector)))[1]
            return self._leaves(lax.scan(up, none, (onwards, halfway), reverse=True)[1])

        return jax.jit(solve)


def _in_blocks(blocks: np.ndarray, vector: Array) -> Array:
    values = vector[np.maximum(blocks, 0)]
    return jnp.where(blocks < 0, jnp.zeros_like(values), values)


def is_sparse(dynamics: Dynamics) -> bool:
    """Whether the Jacobian is likely to get the sparse form, judged by the rule's operations alone."""
    if dynamics.coupling.blocks is not None:
        return True
    structure = dynamics.structure
    size = dynamics.form.layout.size
    return len(structure.state) == size and bool(pivots_for(structure.dependence, size, _MOST_WRITTEN_OUT))


def linearised(form: Form, function: Linear, y: Leaves, blocks: np.ndarray | None = None) -> tuple[Leaves, Jacobian]:
    """The function's value at `y`, and its Jacobian there. `blocks` are those of its `Coupling`."""
    layout = form.layout
    value, linear = jax.linearize(function, y)
    if not any(layout.leaf_shapes):
        trace = SparseTrace(linear, y)
        if trace.cost <= _MOST_WRITTEN_OUT and (pivots := pivots_for(trace.pattern, len(y), _MOST_WRITTEN_OUT)):
            zeros = dict.fromkeys(((place, place) for place in range(len(y))), jnp.zeros((), form.dtype))
            return value, Sparse(zeros | jax.tree.map(_finite, trace.entries()), pivots)

    def product(vector: Array) -> Array:
        return layout.flatten(linear(layout.unflatten(vector)))

    if blocks is not None:
        return value, Banded.of(form, blocks, product)
    return value, Dense(layout, _finite(over_rows(form, product, jnp.eye(layout.size, dtype=form.dtype)).T))


def _finite(x: Array) -> Array:
    return lax.select(lax.is_finite(x), x, jnp.zeros_like(x))
