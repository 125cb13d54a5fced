"""Primitives that read or write at places that are computed. No index ever leaves its array."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
from jax import lax

from jaxpop.compiler.emitter import scalars
from jaxpop.compiler.emitter.equation import Equation, Rule
from jaxpop.compiler.emitter.ir import BOOL, INDEX, Builder, Unsupported, Value
from jaxpop.compiler.emitter.tensors import (
    Carried,
    Index,
    Place,
    Shape,
    Stored,
    Tensor,
    clamped,
    for_each,
    static,
    tensor_of,
)

_COMBINERS = {
    "scatter_add": "add",
    "scatter_sub": "sub",
    "scatter_mul": "mul",
    "scatter_min": "min",
    "scatter_max": "max",
}


def _starts(indices: Sequence[Tensor], whole: Shape, part: Shape) -> list[Place]:
    places = [static(index.values()[0].cast(INDEX)) for index in indices]
    return [clamped(place, length - taken) for place, length, taken in zip(places, whole, part)]


def _dynamic_slice(equation: Equation) -> list[Tensor]:
    source, *indices = equation.inputs
    shape = equation.result.shape
    starts = _starts(indices, source.shape, shape)
    return [tensor_of(shape, source.dtype, equation.inputs, lambda i: source.element([*map(operator.add, i, starts)]))]


def _writable(equation: Equation) -> Stored:
    """The first input, to change: a copy, unless a loop carries it and needs it no more."""
    source = equation.inputs[0]
    varying = any(tensor.varying for tensor in equation.inputs)
    return (
        source
        if isinstance(source, Carried) and source.is_writable and source.varying == varying
        else source.copied(varying)
    )


def _dynamic_update(equation: Equation) -> list[Tensor]:
    source, update, *indices = equation.inputs
    starts = _starts(indices, source.shape, update.shape)
    result = _writable(equation)
    result.fill(update, lambda index: [*map(operator.add, index, starts)])
    return [result]


class _Windows:
    """Where the elements of a gather's result, or of a scatter's updates, lie in the operand."""

    def __init__(self, builder: Builder, operand: Shape, indices: Tensor, numbers: Sequence[Sequence[int]]) -> None:
        self.builder = builder
        self.operand = operand
        self.indices = indices.computed()
        self.window_axes, collapsed, self.indexed, self.batched, self.index_batched = numbers
        self.spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *self.batched)]

    def locate(self, index: Index, shape: Shape) -> tuple[list[Place], Value]:
        """The place in the operand, and whether the window lies inside it without being clamped."""
        which = [position for axis, position in enumerate(index) if axis not in self.window_axes]
        place: list[Place] = [0] * len(self.operand)
        sizes = [1] * len(self.operand)
        for axis, own in zip(self.spanned, self.window_axes):
            place[axis] = index[own]
            sizes[axis] = shape[own]
        for axis, own in zip(self.batched, self.index_batched):
            place[axis] = which[own]
        inside = [self.builder.constant(True, BOOL)]
        for column, axis in enumerate(self.indexed):
            start = self.indices.at([*which, column]).cast(INDEX)
            last = self.operand[axis] - sizes[axis]
            inside.append((start >= 0) & (start <= last))
            place[axis] = place[axis] + clamped(static(start), last)
        return place, functools.reduce(operator.and_, inside)


def _gather(equation: Equation) -> list[Tensor]:
    source, indices = equation.inputs
    shape, dtype, _ = equation.result
    source = source.computed()
    windows = _Windows(equation.builder, source.shape, indices, equation.params["dimension_numbers"])
    fill = equation.params["fill_value"]
    fills = equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if math.prod(shape) and (not source.size or (fills and fill is None)):
        raise Unsupported("a gather with nothing to give")

    def element(index: Index) -> Value:
        place, inside = windows.locate(index, shape)
        return inside.select(source.at(place), np.asarray(fill).item()) if fills else source.at(place)

    return [tensor_of(shape, dtype, [source, windows.indices], element, costly=True)]


def _scatter(equation: Equation) -> list[Tensor]:
    source, indices, updates = equation.inputs
    combiner = _COMBINERS.get(equation.name.replace("-", "_"))
    if combiner is None and equation.params.get("update_jaxpr") is not None:
        raise Unsupported("a scatter that applies a function")
    windows = _Windows(equation.builder, source.shape, indices, equation.params["dimension_numbers"])
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
    result = _writable(equation)

    def put(index: Index) -> None:
        place, inside = windows.locate(index, updates.shape)
        old = result.at(place)
        new = scalars.apply(combiner, [old, updates.at(index)], {}) if combiner else updates.at(index)
        assert isinstance(new, Value)
        result.put(place, new if clips else inside.select(new, old))

    if source.size:
        for_each(equation.builder, updates.shape, put)
    return [result]


RULES: dict[str, Rule] = {
    **dict.fromkeys(("scatter", *_COMBINERS, *(name.replace("_", "-") for name in _COMBINERS)), _scatter),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
}
