"""Tables that all members read, and whose length is not compiled into a kernel.

An emitted kernel reads a table where it lies in memory, so a longer grid or a larger catalogue of attractors compiles
nothing and copies nothing. A card gets its copy once.
"""

import dataclasses
import math
import threading
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array, lax

Row = TypeVar("Row")

ANY_LENGTH = 2**30
"""The length that a table's column has while a kernel is traced. No real column may be longer."""


class TableColumn:
    """The numbers of one column, row after row, together with the copies that devices hold."""

    shape = (ANY_LENGTH,)

    def __init__(self, values: np.ndarray) -> None:
        assert 0 < values.size <= ANY_LENGTH
        self.values = np.ascontiguousarray(values)
        self.dtype = values.dtype
        self.address = self.values.ctypes.data
        self.copies: dict[jax.Device, Array] = {}
        self.copying = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return TableColumn, (self.values,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table(Generic[Row]):
    """Rows of one structure. Inside a kernel, `table[number]` is a row, and a number beyond an end gives that end."""

    columns: Row
    last: np.ndarray
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, columns: Row) -> "Table[Row]":
        """Make a table from a structure of NumPy arrays, each with the same rows on its first axis."""
        arrays = jax.tree.leaves(columns)
        shapes = tuple(array.shape[1:] for array in arrays)
        return cls(jax.tree.map(TableColumn, columns), np.array(len(arrays[0]) - 1, np.int64), shapes)

    def __getitem__(self, number: Array) -> Row:
        number = lax.clamp(np.int64(0), number, self.last)
        columns, structure = jax.tree.flatten(self.columns)
        row = [_row(column, number, shape) for column, shape in zip(columns, self.shapes)]
        return jax.tree.unflatten(structure, row)


def _row(column: Array, number: Array, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    first = number if size == 1 else lax.mul(number, np.int64(size))
    return lax.reshape(lax.dynamic_slice(column, (first,), (size,), allow_negative_indices=False), shape)
