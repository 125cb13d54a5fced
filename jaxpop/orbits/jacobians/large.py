"""The Jacobians of a large model: sparse, or known only by their products with vectors.

Each member's is solved on its own. Where a sparse or iterative method cannot vouch for its answer, the dense one
gives it instead, so that the form changes only the time.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from jaxpop.orbits.jacobians.forms import Dense, Jacobians
from jaxpop.orbits.jacobians.leading import leading_eigenvalues

_FREE_DIRECTIONS = 4  # that are looked for in a sparse matrix: one more than the shifts of a pattern in space
_NUDGE = 1e-3  # of the least singular value that counts, to factorise a matrix that is exactly singular
_SOLVED = 1e-12  # the relative residual of GMRES
_RESTART = 100  # iterations, of which two rounds cost about what the dense solve of a thousand variables does
_SAMPLES = 4  # products with random vectors, which show the size of a row to within a factor of 3 or so


class Sparse(NamedTuple):
    """One member's matrix, as its entries."""

    matrix: sparse.csr_array

    def entries(self) -> np.ndarray:
        return self.matrix.toarray()

    def row_sizes(self) -> np.ndarray:
        matrix = self.matrix
        sizes = np.zeros(matrix.shape[0])
        filled = np.diff(matrix.indptr) > 0
        sizes[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
        return sizes

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> "Sparse":
        matrix = self.matrix
        left, right = np.repeat(rows, np.diff(matrix.indptr)), columns[matrix.indices]
        entries = np.where((left == 0) | (right == 0), 0, matrix.data * right * left)
        return Sparse(sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape))

    def plus_diagonal(self, values: np.ndarray) -> "Sparse":
        return Sparse(self.matrix + sparse.diags_array(values.astype(float), shape=self.matrix.shape, format="csr"))

    def with_row(self, vector: np.ndarray) -> "Sparse":
        return Sparse(sparse.vstack([self.matrix, sparse.csr_array(vector[None])], format="csr"))

    def solve(self, vector: np.ndarray, singular: float) -> np.ndarray | None:
        return _by_factors(self.matrix, vector, singular)


class MatrixFree:
    """One member's matrix, which `products` multiplies with each column of an array."""

    def __init__(self, shape: tuple[int, int], products: Callable[[np.ndarray], np.ndarray]) -> None:
        self.matrix = LinearOperator(shape, lambda x: products(x.reshape(-1, 1)), matmat=products, dtype=float)

    def entries(self) -> np.ndarray:
        return self.matrix @ np.eye(self.matrix.shape[1])

    def row_sizes(self) -> np.ndarray:
        return np.abs(self.matrix @ _random_columns(self.matrix.shape[1], _SAMPLES)).max(axis=1)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> "MatrixFree":
        matrix, factors = self.matrix, rows[:, None]
        return MatrixFree(
            matrix.shape, lambda x: np.where(factors == 0, 0, factors * (matrix @ (columns[:, None] * x)))
        )

    def plus_diagonal(self, values: np.ndarray) -> "MatrixFree":
        return MatrixFree(self.matrix.shape, lambda x: self.matrix @ x + values[:, None] * x[: len(values)])

    def with_row(self, vector: np.ndarray) -> "MatrixFree":
        height, width = self.matrix.shape
        return MatrixFree((height + 1, width), lambda x: np.vstack([self.matrix @ x, vector @ x]))

    def solve(self, vector: np.ndarray, singular: float) -> np.ndarray | None:
        solution, failed = gmres(self.matrix, vector, rtol=_SOLVED, restart=_RESTART, maxiter=2)
        return None if failed or np.linalg.norm(solution) * singular > np.linalg.norm(vector) else solution


class Large(Jacobians):
    def __init__(self, each: Iterable[Sparse | MatrixFree]) -> None:
        self.each = list(each)

    def __getitem__(self, members: np.ndarray) -> "Large":
        return Large(self.each[member] for member in members)

    def __setitem__(self, members: np.ndarray, others: Jacobians) -> None:
        news = others.each if isinstance(others, Large) else [Sparse(sparse.csr_array(own)) for own in others.dense]
        for member, new in zip(members, news):
            self.each[member] = new

    @property
    def dense(self) -> np.ndarray:
        return np.array([own.entries() for own in self.each])

    @property
    def row_sizes(self) -> np.ndarray:
        return np.array([own.row_sizes() for own in self.each])

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> "Large":
        return Large(own.scaled(*factors) for own, *factors in zip(self.each, rows, columns))

    def plus_diagonal(self, values: np.ndarray | float) -> "Large":
        return Large(
            own.plus_diagonal(np.broadcast_to(values, (len(self.each), own.matrix.shape[0]))[member])
            for member, own in enumerate(self.each)
        )

    def with_row(self, vectors: np.ndarray) -> "Large":
        return Large(own.with_row(vector) for own, vector in zip(self.each, vectors))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return np.array([own.matrix @ vector for own, vector in zip(self.each, vectors)])

    def solve(self, vectors: np.ndarray, singular: float) -> np.ndarray:
        solutions = np.zeros(vectors.shape)
        for member in np.flatnonzero(self.finite & np.isfinite(vectors).all(axis=1)):
            own, vector = self.each[member], vectors[member]
            found = own.solve(vector, singular)
            solutions[member] = Dense(own.entries()[None]).solve(vector[None], singular) if found is None else found
        return solutions

    def eigenvalues(self, multipliers: bool) -> np.ndarray:
        sizes = self.row_sizes
        spectrum = np.full(sizes.shape, np.nan, complex)
        for member in np.flatnonzero(np.isfinite(sizes).all(axis=1)):
            own = self.each[member]
            found = leading_eigenvalues(own.matrix, multipliers, sizes[member].max())
            spectrum[member] = Dense(own.entries()[None]).eigenvalues(multipliers) if found is None else found
        return spectrum


@functools.lru_cache(maxsize=8)
def _random_columns(size: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(size, count))


def _by_factors(matrix: sparse.csr_array, vector: np.ndarray, singular: float) -> np.ndarray | None:
    """By a sparse LU factorisation. One round of inverse iteration finds the directions that are to be left out."""
    size = len(vector)
    for nudge in (0, _NUDGE * singular):
        with contextlib.suppress(RuntimeError):  # it is exactly singular
            factors = splu((matrix + nudge * sparse.eye_array(size)).tocsc())
            break
    else:
        return None
    probes = factors.solve(_random_columns(size, _FREE_DIRECTIONS))
    if not np.isfinite(probes).all():
        return None
    if np.linalg.norm(probes, axis=0).max() * singular < _NUDGE:
        return factors.solve(vector)
    left = np.linalg.qr(factors.solve(np.linalg.qr(probes)[0], "T"))[0]
    right, inverse_values, turn = np.linalg.svd(factors.solve(left), full_matrices=False)
    is_free = inverse_values * singular > 1
    if is_free.all():
        return None
    left, right = (left @ turn.T)[:, is_free], right[:, is_free]
    solution = factors.solve(vector - left @ (left.T @ vector))
    return solution - right @ (right.T @ solution)
