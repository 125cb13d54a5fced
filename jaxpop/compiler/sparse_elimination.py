"""Gaussian elimination that is written out for one pattern of entries, with the diagonal as its pivots."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.sparsity import Place


class Pivot(NamedTuple):
    place: int
    rows: tuple[int, ...]  # that have an entry below it when its turn comes
    columns: tuple[int, ...]  # that have one beside it


@functools.lru_cache(maxsize=32)
def pivots_for(pattern: frozenset[Place], size: int, most_updates: int) -> tuple[Pivot, ...] | None:
    """An order that fills in few entries, by Markowitz's rule; None if it would update more than so many."""
    below: dict[int, set[int]] = defaultdict(set)
    beside: dict[int, set[int]] = defaultdict(set)
    for row, column in pattern:
        if row != column:
            below[column].add(row)
            beside[row].add(column)
    left = dict.fromkeys(range(size))
    pivots = []
    while left:
        place = min(left, key=lambda place: len(below[place]) * len(beside[place]))
        del left[place]
        rows, columns = below.pop(place), beside.pop(place)
        most_updates -= len(rows) * len(columns)
        if most_updates < 0:
            return None
        for row in rows:
            beside[row] = (beside[row] | columns) - {row, place}
        for column in columns:
            below[column] = (below[column] | rows) - {column, place}
        pivots.append(Pivot(place, tuple(sorted(rows)), tuple(sorted(columns))))
    return tuple(pivots)


def factorised(pivots: Sequence[Pivot], matrix: Mapping[Place, Array]) -> dict[Place, Array]:
    """The factors L and U in the matrix's own places, with each pivot's inverse on the diagonal."""
    factors = dict(matrix)
    for place, rows, columns in pivots:
        inverse = factors[place, place] = jnp.reciprocal(factors[place, place])
        for row in rows:
            multiplier = factors[row, place] = lax.mul(factors[row, place], inverse)
            for column in columns:
                update = lax.mul(multiplier, factors[place, column])
                factors[row, column] = lax.sub(factors[row, column], update) if (row, column) in factors else -update
    return factors


def solved(pivots: Sequence[Pivot], factors: Mapping[Place, Array], vector: Leaves) -> Leaves:
    x = list(vector)
    for place, rows, _ in pivots:
        for row in rows:
            x[row] = lax.sub(x[row], lax.mul(factors[row, place], x[place]))
    for place, _, columns in reversed(pivots):
        for column in columns:
            x[place] = lax.sub(x[place], lax.mul(factors[place, column], x[column]))
        x[place] = lax.mul(x[place], factors[place, place])
    return tuple(x)
