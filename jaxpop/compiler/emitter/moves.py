"""Primitives that move elements to places that are known beforehand."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxpop.compiler.emitter.equation import Equation, Rule, Type
from jaxpop.compiler.emitter.ir import Unsupported, Value
from jaxpop.compiler.emitter.tensors import (
    LARGEST_UNROLLED,
    LONG,
    Element,
    Index,
    Lazy,
    Place,
    Shape,
    Stored,
    Tensor,
    Unrolled,
    clamped,
    flat_place,
    static,
    tensor_of,
)

# An array of this few pieces, such as a shifted one, is read where they lie. Each piece costs a test for each element.
_MOST_LAZY_PIECES = 3


def view(source: Tensor, shape: Shape, place: Callable[[Index], Index]) -> Tensor:
    """The array that has at each index the element of `source` at its `place`."""
    if math.prod(shape) > source.size:
        source = source.computed()
    return tensor_of(shape, source.dtype, [source], lambda index: source.element(place(index)))


def reshaped(source: Tensor, shape: Shape) -> Tensor:
    if isinstance(source, Unrolled):
        return Unrolled(source.builder, shape, source.dtype, source.elements)
    if isinstance(source, Stored):
        return Stored(source.builder, shape, source.buffer)
    same_axes = [length for length in shape if length != 1] == [length for length in source.shape if length != 1]

    def place(index: Index) -> Index:
        if same_axes:
            positions = (position for position, length in zip(index, shape) if length != 1)
            return [0 if length == 1 else next(positions) for length in source.shape]
        flat = flat_place(index, shape)
        return [flat // math.prod(source.shape[axis + 1 :]) % length for axis, length in enumerate(source.shape)]

    return view(source, shape, place)


def _reshape(equation: Equation) -> list[Tensor]:
    source = equation.inputs[0]
    if (order := equation.params.get("dimensions")) is not None and equation.name == "reshape":
        source = _transposed(source, order)
    return [reshaped(source, equation.result.shape)]


def _transposed(source: Tensor, order: Sequence[int]) -> Tensor:
    inverse = np.argsort(order).tolist()
    return view(source, tuple(source.shape[axis] for axis in order), lambda index: [index[axis] for axis in inverse])


def _broadcast(equation: Equation) -> list[Tensor]:
    source = equation.inputs[0]
    shape = equation.result.shape
    if source.size == math.prod(shape):
        return [reshaped(source, shape)]
    axes = equation.params["broadcast_dimensions"]
    return [view(source, shape, lambda index: [0 if n == 1 else index[axis] for axis, n in zip(axes, source.shape)])]


def _slice(equation: Equation) -> list[Tensor]:
    starts = equation.params["start_indices"]
    strides = equation.params["strides"] or [1] * len(starts)

    def place(index: Index) -> Index:
        return [position * int(stride) + int(start) for position, stride, start in zip(index, strides, starts)]

    return [view(equation.inputs[0], equation.result.shape, place)]


def _reverse(equation: Equation) -> list[Tensor]:
    (source,) = equation.inputs
    axes = equation.params["dimensions"]

    def place(index: Index) -> Index:
        return [source.shape[axis] - 1 - position if axis in axes else position for axis, position in enumerate(index)]

    return [view(source, source.shape, place)]


def _tile(equation: Equation) -> list[Tensor]:
    (source,) = equation.inputs
    return [view(source, equation.result.shape, lambda index: [i % n for i, n in zip(index, source.shape)])]


def _shifted(axis: int, offset: int) -> Callable[[Index], Index]:
    return lambda index: [*index[:axis], index[axis] + offset, *index[axis + 1 :]]


def _split(equation: Equation) -> list[Tensor]:
    source = equation.inputs[0]
    axis = equation.params["axis"]
    if equation.name == "unstack":
        source = source.computed()  # in one loop, and not written out for each part
        return [
            view(source, result.shape, lambda index, n=n: [*index[:axis], n, *index[axis:]])  # type: ignore[misc]
            for n, result in enumerate(equation.results)
        ]
    offsets = itertools.accumulate((result.shape[axis] for result in equation.results), initial=0)
    return [view(source, result.shape, _shifted(axis, offset)) for result, offset in zip(equation.results, offsets)]


def _assembled(result: Type, pieces: Sequence[tuple[Tensor, Callable[[Index], Index]]]) -> Tensor:
    """From pieces, each with the places of its elements. Later ones cover earlier ones."""
    builder = pieces[0][0].builder
    if math.prod(result.shape) > LARGEST_UNROLLED:
        whole = Stored.blank(builder, result.shape, result.dtype, any(piece.varying for piece, _ in pieces))
        for piece, place in pieces:
            whole.fill(piece, place)
        return whole
    elements: dict[Place, Element] = {}
    for piece, place in pieces:
        elements |= {flat_place(place(index), result.shape): piece.element(index) for index in np.ndindex(piece.shape)}
    return Unrolled(builder, result.shape, result.dtype, [elements[place] for place in range(len(elements))])


def _concatenate(equation: Equation) -> list[Tensor]:
    pieces = equation.inputs
    if equation.name == "stack":
        axis = equation.params["axis"]
        pieces = [reshaped(piece, (*piece.shape[:axis], 1, *piece.shape[axis:])) for piece in pieces]
    else:
        axis = equation.params["dimension"]
    pieces = [piece for piece in pieces if piece.shape[axis]] or pieces
    shape, dtype, _ = equation.result
    if len(pieces) <= _MOST_LAZY_PIECES and math.prod(shape) >= LONG and shape[axis] > _MOST_LAZY_PIECES:
        return [tensor_of(shape, dtype, pieces, functools.partial(_in_its_piece, pieces, axis), costly=True)]
    offsets = itertools.accumulate((piece.shape[axis] for piece in pieces), initial=0)
    return [_assembled(equation.result, [(piece, _shifted(axis, offset)) for piece, offset in zip(pieces, offsets)])]


def _in_its_piece(pieces: Sequence[Tensor], axis: int, index: Index) -> Value:
    """The element of pieces that lie end to end along an axis."""
    first, *rest = pieces
    length = first.shape[axis]
    position = static(index[axis])

    def in_first(position: Place) -> Value:
        return first.at([*index[:axis], position if length > 1 else 0, *index[axis + 1 :]])

    def in_rest(position: Place) -> Value:
        return _in_its_piece(rest, axis, [*index[:axis], position, *index[axis + 1 :]])

    if not rest:
        return in_first(position)
    if isinstance(position, int):
        return in_first(position) if position < length else in_rest(position - length)
    branch = first.builder.branch
    if not position.varying:
        return branch(position < length, lambda: [in_first(position)], lambda: [in_rest(position - length)])[0]

    def in_either() -> list[Value]:
        later = (position - length).apply("max", 0)
        return [(position < length).select(in_first(clamped(position, length - 1)), in_rest(later))]

    if (start := position.first_of_run) is None:
        return in_either()[0]

    lanes = first.builder.element_lanes

    # Nearly every run of elements lies within one piece, and is read there at once.
    def in_later() -> list[Value]:
        if sum(piece.shape[axis] for piece in rest) < lanes:
            return in_either()
        return branch(start >= length, lambda: [in_rest(position - length)], in_either)

    if length < lanes:
        return in_later()[0]
    return branch(start <= length - lanes, lambda: [in_first(position)], in_later)[0]


def _pad(equation: Equation) -> list[Tensor]:
    source, padding = equation.inputs
    shape = equation.result.shape
    lows = [int(low) for low, _, _ in equation.params["padding_config"]]
    strides = [int(interior) + 1 for _, _, interior in equation.params["padding_config"]]
    # Negative padding cuts elements off.
    firsts = [max(-(low // stride), 0) for low, stride in zip(lows, strides)]
    ends = [min(-((low - n) // stride), own) for low, stride, n, own in zip(lows, strides, shape, source.shape)]
    kept = view(
        source,
        tuple(max(end - first, 0) for first, end in zip(firsts, ends)),
        lambda index: [position + first for position, first in zip(index, firsts)],
    )

    def place(index: Index) -> Index:
        return [i * stride + (low + first * stride) for i, stride, low, first in zip(index, strides, lows, firsts)]

    background = view(padding, shape, lambda _: [0] * len(padding.shape))
    return [_assembled(equation.result, [(background, lambda index: index), (kept, place)])]


def _iota(equation: Equation) -> list[Tensor]:
    builder = equation.builder
    shape, dtype, _ = equation.result
    axis = equation.params.get("dimension")
    if dtype.kind == "c":
        raise Unsupported("a range of complex numbers")
    source = Lazy(
        builder, shape, dtype, False, lambda i: builder.index(0 if axis is None else i[axis]).cast(dtype), False
    )
    return [view(source, shape, lambda index: index)]


RULES: dict[str, Rule] = {
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    **dict.fromkeys(("split", "unstack"), _split),
    **dict.fromkeys(("concatenate", "stack"), _concatenate),
    **dict.fromkeys(("iota", "empty", "empty2"), _iota),
    **dict.fromkeys(("copy", "stop_gradient", "optimization_barrier", "name"), lambda equation: equation.inputs),
    "broadcast_in_dim": _broadcast,
    "transpose": lambda equation: [_transposed(equation.inputs[0], equation.params["permutation"])],
    "slice": _slice,
    "rev": _reverse,
    "tile": _tile,
    "pad": _pad,
}
