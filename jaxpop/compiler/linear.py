"""Small linear systems, one for each member, in operations that the emitter has."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")

_LARGEST_UNROLLED = 4  # rows


class Elimination(NamedTuple):
    """A matrix after Gauss-Jordan elimination with partial pivoting. Masks pick the rows, alike for all."""

    columns: Array  # a row for each: what it held when its turn came, with the pivot's inverse in the pivot's place
    turn: Array  # the column in which each row was the pivot

    @classmethod
    def of(cls, matrix: Array, apart: Array | None = None) -> "Elimination":
        """The unknowns that are `apart` pivot among themselves, so that no other's round-off reaches them."""
        places = jnp.arange(len(matrix), dtype=matrix.dtype)

        def eliminate(column: Array | int, done: Elimination) -> Elimination:
            entries = done.columns[column]
            open_rows = done.turn < 0 if apart is None else (done.turn < 0) & (apart == apart[column])
            chosen = jnp.arange(len(matrix)) == jnp.where(open_rows, jnp.abs(entries), -1).argmax()
            entries = jnp.where(chosen, 1 / jnp.where(chosen, entries, 0).sum(), entries)
            later = _eliminated(done.columns, entries, chosen)
            columns = jnp.where(
                (places > column)[:, None], later, jnp.where((places == column)[:, None], entries, done.columns)
            )
            return cls(columns, jnp.where(chosen, places[column], done.turn))

        return _each(len(matrix), eliminate, cls(matrix.T, jnp.full_like(places, -1)))

    def solve(self, vector: Array) -> Array:
        size = len(vector)
        vector = _each(size, lambda column, v: _eliminated(v, self.columns[column], self.turn == column), vector)
        return jnp.where(self.turn == jnp.arange(size, dtype=vector.dtype)[:, None], vector, 0).sum(axis=1)


def _eliminated(vectors: Array, entries: Array, chosen: Array) -> Array:
    """One column's row operations, along the last axis."""
    pivot = jnp.where(chosen, vectors, 0).sum(axis=-1, keepdims=True) * jnp.where(chosen, entries, 0).sum()
    return jnp.where(chosen, pivot, vectors - entries * pivot)


def _each(count: int, function: Callable[[Array | int, Carry], Carry], carry: Carry) -> Carry:
    if count > _LARGEST_UNROLLED:
        return lax.fori_loop(0, count, function, carry)
    for index in range(count):
        carry = function(index, carry)
    return carry


def solve(matrix: Array, vector: Array) -> Array:
    return vector / matrix[0] if len(vector) == 1 else Elimination.of(matrix).solve(vector)
