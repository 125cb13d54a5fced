"""Sparse matrices among a model's parameters. The parameter itself is the vector of the entries that are stored.

A product is a few passes over the rows, each of which takes one entry of every row (the ELLPACK format). The entries
that a few long rows have beyond those are added one by one.
"""

import dataclasses
import functools
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.errors import InputError

SPARSE_USES = (
    "A sparse matrix can be multiplied by a number, and by a vector as in A @ x or x @ A. For anything else, compute "
    "the matrix beforehand, or give it as a dense array."
)

_FILLED = 0.25  # of the rows, that must have an entry for a pass over all of them to pay


class _Passes(NamedTuple):
    entries: np.ndarray  # by pass and row, the number of an entry; one beyond the last where the row has no more
    columns: np.ndarray
    rest: np.ndarray  # the numbers of the entries that no pass takes


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Where a matrix's stored entries lie."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray

    def is_like(self, other: "Sparsity") -> bool:
        pairs = ((self.shape, other.shape), (self.rows, other.rows), (self.columns, other.columns))
        return all(np.array_equal(*pair) for pair in pairs)

    @functools.cached_property
    def transposed(self) -> "Sparsity":
        return Sparsity(self.shape[::-1], self.columns, self.rows)

    @functools.cached_property
    def passes(self) -> _Passes:
        height, width = self.shape
        order = np.argsort(self.rows, kind="stable")
        rows = self.rows[order]
        turns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        count = max(int(np.count_nonzero(np.bincount(turns) >= _FILLED * height)), 1)
        taken = turns < count
        entries = np.full((count, height), len(rows), np.int32)
        # A row that has run out reads its own place, which couples it to nothing new.
        columns = np.tile(np.minimum(np.arange(height, dtype=np.int32), width - 1), (count, 1))
        entries[turns[taken], rows[taken]] = order[taken]
        columns[turns[taken], rows[taken]] = self.columns[order[taken]]
        return _Passes(entries, columns, order[~taken].astype(np.int32))


def taken_apart(value: Any) -> tuple[Any, Sparsity | None]:
    """The entries of one of SciPy's sparse matrices, row by row, and where they lie. Any other value stays as it is."""
    scipy_sparse = sys.modules.get("scipy.sparse")  # which whoever has such a matrix has imported
    if scipy_sparse is None or not scipy_sparse.issparse(value):
        return value, None
    if value.ndim != 2 or not value.nnz:
        return value.toarray(), None
    matrix = value.tocoo(copy=True)
    matrix.sum_duplicates()
    order = np.lexsort((matrix.col, matrix.row))
    rows, columns = (places[order].astype(np.int32) for places in (matrix.row, matrix.col))
    return matrix.data[order], Sparsity(matrix.shape, rows, columns)


def entries_for(name: str, own: Sparsity | None, given: Any) -> Any:
    """A new value of the parameter `name`, as it is stored. `own` is None unless the parameter is sparse."""
    entries, sparsity = taken_apart(given)
    if sparsity and not (own and own.is_like(sparsity)):
        raise InputError(
            f"{name!r} was not built as a sparse matrix with entries in these places. Build the model again, "
            "or store a 0 wherever an entry may be needed."
        )
    if own and getattr(entries, "ndim", 0) == 2:
        raise InputError(f"{name!r} is a sparse matrix. Give a sparse one with entries in the same places.")
    return entries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """What a rule is given for a sparse parameter."""

    entries: Array
    sparsity: Sparsity = dataclasses.field(metadata={"static": True})

    ndim = 2
    __array_ufunc__ = None  # so that NumPy leaves `x @ matrix` to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparsity.shape

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    @property
    def size(self) -> int:
        return self.entries.size

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.entries, self.sparsity.transposed)

    def __matmul__(self, other: Any) -> Array:
        if isinstance(other, SparseMatrix) or np.ndim(other) not in (1, 2) or np.shape(other)[0] != self.shape[1]:
            raise InputError(
                f"A sparse matrix of shape {self.shape} cannot multiply one of shape {np.shape(other)}. Give it a "
                f"dense vector of {self.shape[1]} elements, or a dense array with that many rows."
            )
        x, values = jnp.asarray(other), jnp.asarray(self.entries)
        entries, columns, rest = self.sparsity.passes

        def terms(factors: Array, places: np.ndarray) -> Array:
            return factors.reshape(*factors.shape, *[1] * (x.ndim - 1)) * _at(x, places)

        product = terms(_at(jnp.append(values, 0), entries), columns).sum(axis=0)
        if not len(rest):
            return product
        return product.at[self.sparsity.rows[rest]].add(terms(_at(values, rest), self.sparsity.columns[rest]))

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ jnp.asarray(other).T).T

    def __mul__(self, factor: Any) -> "SparseMatrix":
        if np.ndim(factor):
            self._refuse()
        return SparseMatrix(self.entries * factor, self.sparsity)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "SparseMatrix":
        return self._refuse() if np.ndim(divisor) else self * (1 / divisor)

    def __neg__(self) -> "SparseMatrix":
        return self * -1

    def sum(self, axis: int | None = None) -> Array:
        if axis is None:
            return self.entries.sum()
        matrix = (self.T, self)[axis]
        return matrix @ jnp.ones(matrix.shape[1], self.dtype)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(SPARSE_USES)

    __add__ = __radd__ = __sub__ = __rsub__ = __pow__ = __rtruediv__ = __getitem__ = __array__ = _refuse


def _at(values: Array, places: np.ndarray) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
