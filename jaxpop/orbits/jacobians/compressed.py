"""Find a large model's Jacobians from a few products with vectors.

Columns that share no row can be read off one product, as in Curtis, Powell and Reid, "On the estimation of sparse
Jacobian matrices". The pattern of entries comes from the rule's trace. Each Jacobian is checked by one more product,
and widens the pattern if it has other entries. So the pattern is learnt where the trace shows none, as for a matrix of
parameters that is mostly zeros.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxpop.compiler.dependence import pattern_of
from jaxpop.compiler.program import Structure
from jaxpop.orbits.jacobians.large import Large, MatrixFree, Sparse

# From the numbers of some members and a vector for each, to the product of each one's Jacobian with its vector.
Products = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_GROUPS = 0.25  # of the columns, beyond which the matrix is as good as dense
_NUMBERS_AT_ONCE = 2**20  # in the vectors of one call
_ROUND_OFF = 1e-11  # of a product's terms, by which its two sums may differ


class Pattern(NamedTuple):
    entries: sparse.csr_array  # of booleans, with the whole diagonal
    groups: np.ndarray  # a number for each column, which no column that shares a row with it has

    @classmethod
    def of(cls, entries: sparse.csr_array) -> "Pattern | None":
        """Each column joins the first group that it can. None if that makes too many."""
        most = _MOST_GROUPS * entries.shape[1]
        if np.diff(entries.indptr).max() > most:
            return None
        sharing = (entries.T @ entries).tocsr()
        groups = np.full(entries.shape[1], -1)
        for column, (first, last) in enumerate(zip(sharing.indptr, sharing.indptr[1:])):
            taken = set(groups[sharing.indices[first:last]].tolist())
            groups[column] = next(group for group in range(len(taken) + 1) if group not in taken)
        return cls(entries, groups) if groups.max() < most else None


class Compression:
    """What has been learnt of the Jacobians of one function."""

    def __init__(self, rule: Structure, shape: tuple[int, int]) -> None:
        """The function is a form of the `rule`. It may take further numbers after the state, which reach every row."""
        self._shape = shape
        traced = pattern_of(rule)
        if traced is None or traced.shape[0] != shape[0]:
            entries = sparse.eye_array(*shape, dtype=bool, format="csr")
        else:
            entries = sparse.hstack([traced, np.ones((shape[0], shape[1] - shape[0]), bool)], format="csr")
        self._pattern = Pattern.of(sparse.csr_array(entries))
        self._widening = threading.Lock()

    def as_sparse(self, products: Products, points: np.ndarray) -> Large | None:
        """The Jacobians at the members' points, or None if the function has too many entries."""
        found: dict[int, sparse.csr_array] = {}
        left = list(range(len(points)))
        widened = None
        while left and (pattern := self._pattern) is not None:
            read = self._read(pattern, products, np.array(left), points[left])
            # One that has just given its own entries can differ only by round-off.
            found |= {member: matrix for member, (matrix, fits) in zip(left, read) if fits or member == widened}
            if left := [member for member in left if member not in found]:
                self._widen(products, widened := left[0])
        return None if left else Large(Sparse(found[member]) for member in range(len(points)))

    def matrix_free(self, products: Products, count: int) -> Large:
        def of(member: int) -> MatrixFree:
            return MatrixFree(self._shape, lambda x: _in_pieces(products, np.full(x.shape[1], member), x.T).T)

        return Large(map(of, range(count)))

    def _read(
        self, pattern: Pattern, products: Products, members: np.ndarray, points: np.ndarray
    ) -> list[tuple[sparse.csr_array, bool]]:
        """Each member's entries within the pattern, and whether they are all that it has."""
        entries, groups = pattern
        seeds = (groups == np.arange(groups.max() + 1)[:, None]).astype(float)
        rows = np.repeat(np.arange(self._shape[0]), np.diff(entries.indptr))
        checks = np.where(points == 0, 1, points) * np.random.default_rng(0).uniform(1, 2, points.shape[1])
        read = []
        at_once = max(_NUMBERS_AT_ONCE // seeds.size, 1)
        for first in range(0, len(members), at_once):
            some = slice(first, first + at_once)
            vectors = np.concatenate([np.vstack([seeds, check]) for check in checks[some]])
            images = _in_pieces(products, np.repeat(members[some], len(seeds) + 1), vectors)
            for check, own in zip(checks[some], images.reshape(-1, len(seeds) + 1, self._shape[0])):
                values = own[groups[entries.indices], rows]
                matrix = sparse.csr_array((values, entries.indices, entries.indptr), self._shape, copy=True)
                matrix.eliminate_zeros()  # so that no result depends on what was learnt from other members
                misses = np.abs(matrix @ check - own[-1]) > _ROUND_OFF * (abs(matrix) @ np.abs(check))
                read.append((matrix, not misses.any()))
        return read

    def _widen(self, products: Products, member: int) -> None:
        count = self._shape[1]
        with self._widening:
            if self._pattern is None:
                return
            parts = []
            for columns in np.array_split(np.arange(count), -(-count * count // _NUMBERS_AT_ONCE)):
                images = products(np.full(len(columns), member), (columns[:, None] == np.arange(count)).astype(float))
                parts.append(sparse.csr_array(np.isfinite(images) & (images != 0)))
            self._pattern = Pattern.of((self._pattern.entries + sparse.vstack(parts).T).tocsr())


@functools.lru_cache(maxsize=16)
def compression_of(function: Hashable, rule: Structure, shape: tuple[int, int]) -> Compression:
    return Compression(rule, shape)


def _in_pieces(products: Products, members: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    step = max(_NUMBERS_AT_ONCE // vectors.shape[1], 1)
    return np.concatenate(
        [products(members[n : n + step], vectors[n : n + step]) for n in range(0, len(members), step)]
    )
