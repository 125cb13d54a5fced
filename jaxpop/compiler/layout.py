"""Named entries, and the three forms their values take: entries, leaves and one flat vector."""

import functools
import keyword
import math
import re
import unicodedata
from collections import namedtuple
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.matrices import SparseMatrix, Sparsity
from jaxpop.errors import InputError, unknown_name
from jaxpop.hints import Entries

Leaves = tuple[Array, ...]
SomeLeaves = tuple[Array | None, ...]  # with None for the leaves that something does not apply to
Vectors = TypeVar("Vectors", np.ndarray, Array)

_ELEMENT = re.compile(r"\s*([^\[\]\s]+)\s*\[([\d\s,]+)\]\s*")


class UnknownEntry(InputError, AttributeError):
    """A rule asked for an entry that the model does not have."""


def namespace_of(*arrays: object) -> ModuleType:
    """NumPy if all the arrays are NumPy's, and otherwise `jax.numpy`. One function then serves host and kernel."""
    return np if all(isinstance(array, np.ndarray | np.generic) for array in arrays) else jnp


def add(a: Leaves, b: Leaves) -> Leaves:
    return tuple(x + y for x, y in zip(a, b))


def replaced(leaves: Leaves, others: SomeLeaves) -> Leaves:
    """The leaves, with those of `others` in their places where there are any."""
    return tuple(old if new is None else new for old, new in zip(leaves, others))


def dot(a: Leaves, b: Leaves) -> Array:
    return functools.reduce(jnp.add, [(x * y).sum() for x, y in zip(a, b)])


def parse_name(text: str) -> tuple[str, tuple[int, ...]]:
    """Split "A[0,1]" into ("A", (0, 1)). A plain name has an empty index."""
    match = _ELEMENT.fullmatch(text)
    if match is None:
        return text, ()
    return match[1], tuple(int(part) for part in re.findall(r"\d+", match[2]))


def element_name(name: str, index: Sequence[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def field_name(name: str) -> str:
    """The attribute under which a rule finds an entry: Python normalises identifiers and bars keywords."""
    name = unicodedata.normalize("NFKC", name)
    return name + "_" if keyword.iskeyword(name) else name


@functools.cache
def _record_type(title: str, names: tuple[str, ...]) -> type[Entries]:
    def missing(_: object, name: str) -> None:
        raise UnknownEntry(*unknown_name(name, record._fields, f"{title.lower()} entry").args)

    record = namedtuple(title, [field_name(name) for name in names])  # type: ignore[misc]
    record.__getattr__ = missing  # type: ignore[attr-defined]
    return record


@dataclass(frozen=True)
class Layout:
    """The names and shapes of a model's state or parameters.

    The time loop carries *leaves*. With `split`, every element is a leaf of its own, which is what lets
    the compiler vectorise across members; without it, each entry is one leaf.
    """

    title: str
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    split: bool = False
    sparse: tuple[tuple[str, Sparsity], ...] = ()  # the entries that are the stored numbers of a sparse matrix

    @functools.cached_property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The name of each element of the flat vector."""
        entries = zip(self.names, self.shapes)
        return tuple(element_name(name, index) for name, shape in entries for index in np.ndindex(shape))

    @functools.cached_property
    def leaf_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((),) * self.size if self.split else self.shapes

    def leaves_in(self, names: Iterable[str]) -> tuple[bool, ...]:
        """For each leaf, whether it belongs to one of the named entries."""
        chosen = set(names)
        counts = [math.prod(shape) if self.split else 1 for shape in self.shapes]
        return tuple(name in chosen for name, count in zip(self.names, counts) for _ in range(count))

    def per_variable(self, per_leaf: Sequence[bool]) -> np.ndarray:
        """Repeat one value per leaf into one value per element of the flat vector."""
        return np.repeat(per_leaf, [math.prod(shape) for shape in self.leaf_shapes])

    def record(self, entries: Iterable[object]) -> Entries:
        """The named tuple that rules receive."""
        record = _record_type(self.title, self.names)(*entries)
        for name, sparsity in self.sparse:
            if not isinstance(value := record[self.names.index(name)], SparseMatrix):
                record = record._replace(**{field_name(name): SparseMatrix(value, sparsity)})
        return record

    def to_entries(self, leaves: Leaves) -> Entries:
        """One member's leaves as a named tuple of entries."""
        if not self.split:
            return self.record(leaves)
        remaining = iter(leaves)
        groups = [[next(remaining) for _ in range(math.prod(shape))] for shape in self.shapes]
        return self.record(
            jnp.stack(group).reshape(shape) if shape else group[0] for group, shape in zip(groups, self.shapes)
        )

    def to_leaves(self, entries: Sequence[Array]) -> Leaves:
        """One member's entries as leaves."""
        if not self.split:
            return tuple(entries)
        pairs = zip(entries, self.shapes)
        return tuple(entry[index] if shape else entry for entry, shape in pairs for index in np.ndindex(shape))

    def flatten(self, leaves: Sequence[Vectors]) -> Vectors:
        """Leaves, with any leading axes, as vectors over `variables`. NumPy arrays stay NumPy arrays."""
        if not any(self.leaf_shapes):  # which are then traced as one operation, and not as one for each
            return namespace_of(*leaves).stack(leaves, axis=-1)
        columns = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            for leaf, shape in zip(leaves, self.leaf_shapes)
        ]
        return namespace_of(*leaves).concatenate(columns, axis=-1)

    def unflatten(self, vectors: Vectors) -> tuple[Vectors, ...]:
        """The inverse of `flatten`."""
        if isinstance(vectors, Array) and not any(self.leaf_shapes):
            return tuple(jnp.unstack(vectors, axis=-1))
        leaves = []
        first = 0
        for shape in self.leaf_shapes:
            part = vectors[..., first : first + math.prod(shape)]
            leaves.append(part.reshape(tuple(np.shape(vectors)[:-1]) + shape))
            first += math.prod(shape)
        return tuple(leaves)
