"""Means and standard deviations, reduced on the device and pooled without loss of digits or overflow."""

from typing import NamedTuple

import numpy as np

from jaxpop.compiler.layout import namespace_of
from jaxpop.hints import PyTree

_BLOCK = 2**13  # values, whose deviations stay in the cache
_SCALES = (1e-300, 1e300)  # between which a number and its inverse keep all their digits


class Spread(NamedTuple):
    """The number of some values, their mean and their standard deviation. Where there are none, all three are 0."""

    size: PyTree
    mean: PyTree
    std: PyTree

    @classmethod
    def empty(cls, *shape: int) -> "Spread":
        return cls(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape))

    @classmethod
    def of(cls, values: PyTree) -> "Spread":
        """Summarise the finite numbers in a vector, which may be NumPy's or JAX's."""
        xp = namespace_of(values)
        if xp is np and len(values):  # most need no care, and then take three passes instead of ten
            mean = values.sum() / len(values)
            blocks = (values[first : first + _BLOCK] - mean for first in range(0, len(values), _BLOCK))
            variance = sum(np.einsum("i,i", block, block) for block in blocks) / len(values)
            if _SCALES[0] < variance < _SCALES[1]:
                return cls(len(values), mean, np.sqrt(variance))
        present = xp.isfinite(values)
        size = xp.count_nonzero(present)
        values = xp.where(present, values, 0)
        # A power of two, which changes no digit, and keeps the sums and the squares within range.
        scale = xp.ldexp(1.0, xp.frexp(xp.clip(xp.abs(values).max(initial=0), *_SCALES))[1])
        mean = (values / scale).sum() / xp.maximum(size, 1)
        variance = (xp.where(present, values / scale - mean, 0) ** 2).sum() / xp.maximum(size, 1)
        return cls(size, mean * scale, xp.sqrt(variance) * scale)

    def merged(self, other: "Spread") -> "Spread":
        """Pool two summaries, as in Chan, Golub and LeVeque, "Algorithms for computing the sample variance"."""
        size = self.size + other.size
        shares = [part.size / np.maximum(size, 1) for part in (self, other)]
        mean = shares[0] * self.mean + shares[1] * other.mean
        # Root mean squares, and never squares, so that values beyond 1e154 do not overflow.
        halves = (np.hypot(0.5 * part.std, 0.5 * part.mean - 0.5 * mean) for part in (self, other))
        return Spread(size, mean, 2 * np.hypot(*(half * np.sqrt(share) for half, share in zip(halves, shares))))

    def absorb(self, first: int, part: "Spread") -> None:
        """Pool a part into the rows from `first` on, in place."""
        rows = slice(first, first + len(part.size))
        for whole, merged in zip(self, Spread(*(array[rows] for array in self)).merged(part)):
            whole[rows] = merged
