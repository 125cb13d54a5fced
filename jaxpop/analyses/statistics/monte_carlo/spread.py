"""Means and standard deviations, reduced on the device and pooled without loss of digits or overflow."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.execution.kernel import call

ROW = 128  # values that the device reduces to one

_SHORT_SUM = 8  # values that the compiler adds up without splitting them
_SCALES = (1e-300, 1e300)  # between which a scale and its inverse are normal numbers


class Spread(NamedTuple):
    """Arrays of one shape. Where there are no values, all three are 0."""

    size: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, lengths: np.ndarray) -> "Spread":
        """Of the values that are not NaN in each column, whose members fall into runs of these lengths."""
        rows = -(-lengths // ROW)
        first_rows = np.cumsum(rows) - rows
        members = columns.shape[1]
        padded = np.full((len(columns), rows.sum() * ROW), np.nan)
        if len(lengths) == 1:
            padded[:, :members] = columns
        else:
            shifts = np.repeat(first_rows * ROW - np.cumsum(lengths) + lengths, lengths)
            padded[:, np.arange(members) + shifts] = columns
        size, mean, std = (part.reshape(len(columns), -1).T for part in call(_reduce_row, (padded.reshape(-1, ROW),)))
        return cls(size.astype(np.int64), mean, std).pooled(first_rows)

    def pooled(self, starts: np.ndarray) -> "Spread":
        """Pool the rows from each start to the next (Chan, Golub and LeVeque, "Algorithms for computing the sample
        variance")."""
        owner = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(self.size)))
        size = np.add.reduceat(self.size, starts)
        shares = self.size / np.maximum(size, 1)[owner]
        mean = np.add.reduceat(shares * self.mean, starts)
        # Root mean squares, and never squares, so that values beyond 1e154 do not overflow.
        deviations = np.hypot(0.5 * self.std, 0.5 * self.mean - 0.5 * mean[owner]) * np.sqrt(shares)
        return Spread(size, mean, 2 * np.hypot.reduceat(deviations, starts))

    def merged(self, other: "Spread") -> "Spread":
        pairs = (np.stack(pair, axis=1).reshape(-1, *self.size.shape[1:]) for pair in zip(self, other))
        return Spread(*pairs).pooled(np.arange(0, 2 * len(self.size), 2))


def _total(values: Array) -> Array:
    """Pairwise. The compiler would split a long `sum` into a form that the one-kernel path lacks."""
    while len(values) > _SHORT_SUM:
        values = values[: len(values) // 2] + values[len(values) // 2 :]
    return values.sum()


def _reduce_row(values: Array) -> tuple[Array, Array, Array]:
    present = jnp.isfinite(values)
    size = _total(present.astype(values.dtype))
    share = 1 / jnp.maximum(size, 1)
    mean = _total(jnp.where(present, values * share, 0))
    halves = jnp.where(present, 0.5 * values - 0.5 * mean, 0)
    scale = jnp.clip(_total(jnp.abs(halves) * share), *_SCALES)
    return size, mean, 2 * scale * jnp.sqrt(_total((halves / scale) ** 2) * share)
