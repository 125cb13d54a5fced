"""Arrays in a kernel. A small one is its elements, in registers; a large one lies in memory, or is computed as read.

Shapes are those of one member: the axis that `vmap` added has length 1 here, and is the lanes instead.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from jaxpop.compiler.emitter.ir import Buffer, Builder, Unsupported, Value
from jaxpop.compiler.emitter.scalars import Complex

LARGEST_UNROLLED = 16  # elements. More would not stay in registers, and compiling takes time for each.
LONG = 128  # elements, from which an array's own may fill the lanes

Place: TypeAlias = int | Value
Index: TypeAlias = Sequence[Place]
Shape: TypeAlias = tuple[int, ...]
Element: TypeAlias = Value | Complex


class Tensor(ABC):
    costly = False  # whether reading an element twice repeats work
    reads: frozenset[Buffer] = frozenset()  # the memory that reading an element loads from

    def __init__(self, builder: Builder, shape: Shape, dtype: np.dtype, varying: bool) -> None:
        self.builder = builder
        self.shape = shape
        self.dtype = dtype
        self.varying = varying

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def element(self, index: Index) -> Element: ...

    def at(self, index: Index) -> Value:
        element = self.element(index)
        if isinstance(element, Complex):
            raise Unsupported("complex numbers in a loop, a sum or a large array")
        return element

    def values(self) -> list[Value]:
        return [self.at(index) for index in np.ndindex(self.shape)]

    def computed(self) -> "Tensor":
        """The same elements, cheap to read many times."""
        return self.copied() if self.costly else self

    def copied(self, varying: bool | None = None) -> "Stored":
        copy = Stored.blank(self.builder, self.shape, self.dtype, self.varying if varying is None else varying)
        copy.fill(self)
        return copy


class Unrolled(Tensor):
    def __init__(self, builder: Builder, shape: Shape, dtype: np.dtype, elements: Sequence[Element]) -> None:
        super().__init__(builder, shape, dtype, any(element.varying for element in elements))
        self.elements = elements
        self._buffer: Buffer | None = None

    def element(self, index: Index) -> Element:
        place = flat_place(index, self.shape)
        if isinstance(place, int):
            return self.elements[place]
        return self.builder.load(self._buffer or self._spill(), place)

    def _spill(self) -> Buffer:
        """Put the elements in memory, as early as they are all known."""
        values = self.values()
        if all(value.known is not None for value in values):
            self._buffer = self.builder.table(np.array([value.known for value in values], self.dtype))
            return self._buffer
        self._buffer = Buffer(self.size, self.dtype, self.varying)
        region = max((value.region for value in values), key=lambda region: region.depth)
        for place, value in enumerate(values):
            self.builder.store(self._buffer, place, value, region)
        return self._buffer


class Stored(Tensor):
    def __init__(self, builder: Builder, shape: Shape, buffer: Buffer) -> None:
        super().__init__(builder, shape, buffer.dtype, buffer.varying)
        self.buffer = buffer
        self.reads = frozenset([buffer])

    @classmethod
    def blank(cls, builder: Builder, shape: Shape, dtype: np.dtype, varying: bool) -> "Stored":
        return cls(builder, shape, Buffer(math.prod(shape), dtype, varying))

    def element(self, index: Index) -> Value:
        return self.builder.load(self.buffer, flat_place(index, self.shape))

    def put(self, index: Index, value: Value) -> None:
        self.builder.store(self.buffer, flat_place(index, self.shape), value)

    def fill(self, source: Tensor, place: Callable[[Index], Index] = lambda index: index) -> None:
        """Put each element of `source` in its `place`."""

        def put(index: Index, _: list[Value]) -> list[Value]:
            self.put(place(index), source.at(index))
            return []

        if fits_lanes(self.builder, source.shape) and self.buffer not in source.reads:
            fold_runs(self.builder, source.shape, put, [])
        else:
            fold(self.builder, source.shape, put, [], False, LARGEST_UNROLLED)


class Carried(Stored):
    """A large array that a loop carries, as the loop's body sees it. Members that are not `going` must keep it."""

    def __init__(self, home: Stored, going: Value) -> None:
        super().__init__(home.builder, home.shape, home.buffer)
        self.going = going
        self.region = home.builder.region
        self.spent = True  # whether nothing but the present operation will read it again

    @property
    def is_writable(self) -> bool:
        """Not from an inner loop or a branch, where a write would be repeated or skipped."""
        return self.spent and self.builder.region is self.region

    def put(self, index: Index, value: Value) -> None:
        super().put(index, self.going.select(value, self.at(index)) if self.going.varying else value)


class Lazy(Tensor):
    """Its elements are computed inside the loop that reads them."""

    def __init__(
        self,
        builder: Builder,
        shape: Shape,
        dtype: np.dtype,
        varying: bool,
        function: Callable[[Index], Element],
        costly: bool,
    ) -> None:
        super().__init__(builder, shape, dtype, varying)
        self.function = function
        self.costly = costly

    def element(self, index: Index) -> Element:
        return self.function(index)


def tensor_of(
    shape: Shape, dtype: np.dtype, sources: Sequence[Tensor], function: Callable[[Index], Element], costly: bool = False
) -> Tensor:
    """The array whose elements `function` gives, by reading `sources`. Unless it is `costly`, it only moves them."""
    builder = sources[0].builder
    if math.prod(shape) <= LARGEST_UNROLLED:
        return Unrolled(builder, shape, dtype, [function(index) for index in itertools.product(*map(range, shape))])
    varying = any(source.varying for source in sources)
    lazy = Lazy(builder, shape, dtype, varying, function, costly or any(source.costly for source in sources))
    lazy.reads = frozenset().union(*(source.reads for source in sources))
    return lazy


def constant_tensor(builder: Builder, numbers: np.ndarray) -> Tensor:
    if numbers.dtype.kind == "c" and numbers.size <= LARGEST_UNROLLED:
        real, imag = (constant_tensor(builder, part).values() for part in (numbers.real, numbers.imag))
        return Unrolled(builder, numbers.shape, numbers.dtype, list(map(Complex, real, imag)))
    if numbers.size <= LARGEST_UNROLLED:
        elements = [builder.constant(number, numbers.dtype) for number in numbers.ravel().tolist()]
        return Unrolled(builder, numbers.shape, numbers.dtype, elements)
    if numbers.dtype.kind == "c":
        raise Unsupported("complex numbers in a loop, a sum or a large array")
    return Stored(builder, numbers.shape, builder.table(numbers))


def flat_place(index: Index, shape: Shape) -> Place:
    """In row-major order. The outer indices come first in the sum, so that an inner loop does not repeat them."""
    place: Place = 0
    stride = math.prod(shape)
    for position, length in zip(index, shape):
        if length > 1:
            stride //= length
            place = place + position * stride
    return static(place)


def static(place: Place) -> Place:
    return int(place.known) if isinstance(place, Value) and place.known is not None else place


def clamped(place: Place, greatest: int) -> Place:
    if isinstance(place, int) or greatest == 0:
        return min(max(place, 0), greatest) if isinstance(place, int) else 0
    return static(place.apply("max", 0).apply("min", greatest))


def for_each(builder: Builder, shape: Shape, body: Callable[[Index], None]) -> None:
    def visit(index: Index, _: list[Value]) -> list[Value]:
        body(index)
        return []

    fold(builder, shape, visit, [], False, LARGEST_UNROLLED)


def fold(
    builder: Builder,
    shape: Shape,
    body: Callable[[Index, list[Value]], list[Value]],
    values: list[Value],
    varying: bool,
    unrolled: int,
    outer: Index = (),
) -> list[Value]:
    """`values = body(index, values)` for each index in row-major order; in loops, if there are over `unrolled`."""
    if math.prod(shape) <= unrolled:
        for index in itertools.product(*map(range, shape)):
            values = body((*outer, *index), values)
        return values

    def row(position: Place, values: list[Value]) -> list[Value]:
        return fold(builder, shape[1:], body, values, varying, 1, (*outer, position))

    return row(0, values) if shape[0] == 1 else builder.repeat(shape[0], row, values, [varying] * len(values))


def _run_axis(shape: Shape) -> int:
    """The last axis that is longer than 1, along which elements lie side by side."""
    return max(axis for axis, length in enumerate(shape) if length > 1)


def fits_lanes(builder: Builder, shape: Shape) -> bool:
    """Whether such an array's elements go in the lanes. A row of one run would have no loop, and so round otherwise."""
    return math.prod(shape) > LARGEST_UNROLLED and 0 < builder.element_lanes < shape[_run_axis(shape)]


def fold_runs(
    builder: Builder, shape: Shape, body: Callable[[Index, list[Value]], list[Value]], values: list[Value]
) -> list[Value]:
    """`fold` with a run of elements in the lanes. The last run of a row overlaps the one before, to share its code."""
    lanes = builder.element_lanes
    axis = _run_axis(shape)

    def run(index: Index, values: list[Value]) -> list[Value]:
        first = index[axis] * lanes
        first = clamped(first, shape[axis] - lanes) if shape[axis] % lanes else first
        return body([*index[:axis], builder.run_from(first), *index[axis + 1 :]], values)

    return fold(builder, (*shape[:axis], -(-shape[axis] // lanes), *shape[axis + 1 :]), run, values, True, 1)
