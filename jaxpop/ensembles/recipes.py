"""Make a member's inputs inside a kernel, from its number alone. They are the same bits as those made on the host."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.tables import Table
from jaxpop.integration.observers.base import pytree

MOST_MEMBERS = 2**50
"""Members in an ensemble that has a recipe. A kernel divides their numbers as floats, which is far faster."""

LARGEST_TABLE = 2**23
"""Numbers that a recipe may list for one axis. A device holds them all, so longer lists go up chunk by chunk."""

Place = tuple[str, tuple[int, ...]]  # an entry of the model, and an index into it


class AxisRecipe(Protocol):
    def values(self, position: Array) -> Mapping[str, Array]:
        """The value of each name that the axis sets, at one position along it."""


@pytree
class ListedValues:
    """An axis whose values are looked up."""

    table: Table[Mapping[str, Array]]

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray]) -> "ListedValues":
        return cls(Table.of(dict(columns)))  # type: ignore[arg-type]

    def values(self, position: Array) -> Mapping[str, Array]:
        return self.table[position]


class MemberInputs(NamedTuple):
    """What one member starts from, inside a kernel."""

    state: Array
    swept: dict[str, Array]


@pytree
class Recipe:
    """All that a kernel needs to make any member of an ensemble. New values and new sizes compile nothing.

    Attributes:
        entries: the model's own values of the state entries, and of the parameters that the ensemble sets.
        places: for each name that the axes set, where in those entries it goes.
    """

    axes: tuple[AxisRecipe, ...]
    shape: np.ndarray
    entries: dict[str, np.ndarray]
    state_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    places: tuple[tuple[str, Place], ...] = dataclasses.field(metadata={"static": True})

    def inputs(self, number: Array) -> MemberInputs:
        """The initial condition and the swept parameters of the member with this number."""
        entries = {name: jnp.asarray(value) for name, value in self.entries.items()}
        places = dict(self.places)
        for axis, position in zip(self.axes, unravelled(number, list(self.shape))):
            for name, value in axis.values(position).items():
                entry, index = places[name]
                whole = entries[entry]
                entries[entry] = whole.at[index].set(value) if index else jnp.broadcast_to(value, whole.shape)
        state = jnp.concatenate([entries.pop(name).ravel() for name in self.state_names])
        return MemberInputs(state, entries)


def quotient_and_remainder(number: Array, divisor: Array) -> tuple[Array, Array]:
    """`divmod`, for a number from 0 to `MOST_MEMBERS`. Vector units cannot divide integers."""
    quotient = ((number.astype(float) + 0.5) * (1 / lax.convert_element_type(divisor, float))).astype(int)
    return quotient, number - quotient * divisor


def unravelled(number: Array, shape: Sequence[Array]) -> list[Array]:
    """The position along each axis of the member with this number, in row-major order."""
    positions = []
    for length in shape[:0:-1]:
        number, position = quotient_and_remainder(number, length)
        positions.append(position)
    return [number, *positions[::-1]][: len(shape)]


def fits_a_table(size: int, shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether an axis of this size, which sets entries of these shapes, may be listed in a recipe."""
    return size * sum(map(math.prod, shapes)) <= LARGEST_TABLE
