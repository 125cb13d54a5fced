"""Primitives that combine the elements along an axis. Each does so in order, whatever the size or the lanes."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxpop.compiler.emitter import scalars
from jaxpop.compiler.emitter.equation import Equation, Rule, Type
from jaxpop.compiler.emitter.ir import BOOL, Builder, Value
from jaxpop.compiler.emitter.tensors import (
    LARGEST_UNROLLED,
    LONG,
    Index,
    Lazy,
    Place,
    Shape,
    Stored,
    Tensor,
    Unrolled,
    fits_lanes,
    fold,
    fold_runs,
)

_LARGEST_UNROLLED_WORK = 256  # terms in all of an operation's sums
_SUMS_AT_ONCE = 10  # which hide the latency of an addition, and share the loads of a matrix product
_FEW_TERMS = 32  # in a sum, up to which the processor itself begins the next one while this one waits
_OPERATORS = {"sum": "add", "prod": "mul"}
_IN_ANY_ORDER = ("max", "min", "and", "or")  # and an element may be taken twice

Step = Callable[[Index, Index, list[Value]], list[Value]]  # from an index of the result and one of the terms


def _combine(op: str, a: Value, b: Value) -> Value:
    combined = scalars.apply(_OPERATORS.get(op, op), [a, b], {})
    assert isinstance(combined, Value)
    return combined


def _identity(builder: Builder, op: str, dtype: np.dtype) -> Value:
    if op in ("sum", "or", "xor", "prod", "and"):
        return builder.constant({"prod": 1, "and": -1}.get(op, 0), dtype)
    if dtype.kind == "f":
        return builder.constant(math.inf if op == "min" else -math.inf, dtype)
    ends = (0, 1) if dtype == BOOL else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return builder.constant(ends[op == "min"], dtype)


def _accumulated(builder: Builder, result: Type, terms: Shape, initial: list[Value], step: Step) -> Tensor:
    """For each element of the result, the last of the values that `step` leaves after all the terms."""
    shape, dtype, varying = result
    count = len(initial)
    short = math.prod(shape) * math.prod(terms) <= _LARGEST_UNROLLED_WORK and math.prod(terms) <= LARGEST_UNROLLED

    def together(indices: Sequence[Index]) -> list[Value]:
        def each(term: Index, values: list[Value]) -> list[Value]:
            return [
                v for n, index in enumerate(indices) for v in step(index, term, values[n * count : (n + 1) * count])
            ]

        unrolled = LARGEST_UNROLLED if short else 1
        return fold(builder, terms, each, initial * len(indices), varying, unrolled)[count - 1 :: count]

    if math.prod(shape) <= (LARGEST_UNROLLED if short else _SUMS_AT_ONCE):
        return Unrolled(builder, shape, dtype, together(list(np.ndindex(shape))))

    stored = Stored.blank(builder, shape, dtype, varying)
    axis = int(np.argmax(shape))
    blocks = -(-shape[axis] // _SUMS_AT_ONCE)
    size = -(-shape[axis] // blocks)

    def block(index: Index, _: list[Value]) -> list[Value]:
        # The last block overlaps the one before, so that all share their code.
        first: Place = index[axis] * size
        first = min(first, shape[axis] - size) if isinstance(first, int) else first.apply("min", shape[axis] - size)
        indices = [[*index[:axis], first + offset, *index[axis + 1 :]] for offset in range(size)]
        for own, total in zip(indices, together(indices)):
            stored.put(own, total)
        return []

    fold(builder, (*shape[:axis], blocks, *shape[axis + 1 :]), block, [], False, 1)
    return stored


def _interleaved(rank: int, axes: Sequence[int]) -> Callable[[Index, Index], Index]:
    """From an index of the other axes and one of `axes`, the whole index."""
    order = np.argsort([*(axis for axis in range(rank) if axis not in axes), *axes]).tolist()
    return lambda outer, inner: [(*outer, *inner)[place] for place in order]


def _reduce(equation: Equation) -> list[Tensor]:
    (source,) = equation.inputs
    op = equation.name.removeprefix("reduce_")
    axes = sorted(equation.params["axes"])
    whole = _interleaved(len(source.shape), axes)
    identity = _identity(equation.builder, op, source.dtype)
    builder = equation.builder
    result = equation.result._replace(varying=source.varying)
    if source.size >= LONG and math.prod(result.shape) == 1:
        return [Unrolled(builder, result.shape, source.dtype, [_of_all(op, source, identity)])]

    def step(index: Index, term: Index, values: list[Value]) -> list[Value]:
        element = source.at(whole(index, term))
        return [element if values[0] is identity else _combine(op, values[0], element)]

    terms = tuple(source.shape[axis] for axis in axes)
    side_by_side = math.prod(source.shape[max(axes, default=0) + 1 :])
    if source.size < LONG or side_by_side <= LARGEST_UNROLLED or math.prod(terms) > _FEW_TERMS:
        return [_accumulated(builder, result, terms, [identity], step)]

    def total(index: Index) -> Value:
        varying = source.varying or any(isinstance(place, Value) and place.varying for place in index)
        return fold(builder, terms, functools.partial(step, index), [identity], varying, 1)[0]

    # The terms of neighbouring results lie side by side, so one result at a time suits lanes of elements too.
    return [Lazy(builder, result.shape, result.dtype, source.varying, total, costly=True).copied()]


def _of_all(op: str, source: Tensor, identity: Value) -> Value:
    """All the elements of a long array combined, to the same bits whether the lanes hold members or elements."""
    builder = source.builder

    def step(index: Index, values: list[Value]) -> list[Value]:
        return [_combine(op, values[0], source.at(index).rounded())]

    if fits_lanes(builder, source.shape) and op in _IN_ANY_ORDER:
        (each,) = fold_runs(builder, source.shape, step, [identity])
        total = functools.reduce(functools.partial(_combine, op), map(each.in_lane, range(builder.element_lanes)))
    else:
        source = source.computed() if builder.element_lanes else source
        (total,) = fold(builder, source.shape, step, [identity], source.varying, 1)
    # The order would decide between 0 and -0.
    return total + 0.0 if op in ("max", "min") and total.dtype.kind == "f" else total


def _any_member(equation: Equation) -> list[Tensor]:
    """The primitive of `compiler.rarely`."""
    (flags,) = equation.inputs
    builder = equation.builder
    none = [builder.constant(False, BOOL)]
    (own,) = fold(builder, flags.shape, lambda i, seen: [seen[0] | flags.at(i)], none, flags.varying, LARGEST_UNROLLED)
    return [Unrolled(builder, (), BOOL, [own.any_lane()])]


def _position_of_extreme(equation: Equation) -> list[Tensor]:
    (source,) = equation.inputs
    (axis,) = equation.params["axes"]
    builder = equation.builder
    whole = _interleaved(len(source.shape), [axis])
    result = equation.result._replace(varying=source.varying)

    def step(index: Index, term: Index, values: list[Value]) -> list[Value]:
        best, position = values
        element = source.at(whole(index, term))
        better = element > best if equation.name == "argmax" else element < best
        better |= element.is_nan() & ~best.is_nan()
        return [better.select(element, best), better.select(builder.index(term[0]).cast(result.dtype), position)]

    initial = [_identity(builder, equation.name[3:], source.dtype), builder.constant(0, result.dtype)]
    return [_accumulated(builder, result, (source.shape[axis],), initial, step)]


def _dot(equation: Equation) -> list[Tensor]:
    left, right = (tensor.computed() for tensor in equation.inputs)
    (left_summed, right_summed), (left_paired, right_paired) = equation.params["dimension_numbers"]
    result = equation.result._replace(varying=left.varying or right.varying)
    paired = len(left_paired)
    split = len(left.shape) - len(left_summed)
    in_left = _interleaved(len(left.shape), [*left_paired, *left_summed])
    in_right = _interleaved(len(right.shape), [*right_paired, *right_summed])
    zero = equation.builder.constant(0, result.dtype)

    def step(index: Index, term: Index, values: list[Value]) -> list[Value]:
        common = (*index[:paired], *term)
        a = left.at(in_left(index[paired:split], common)).cast(result.dtype)
        b = right.at(in_right(index[split:], common)).cast(result.dtype)
        return [a.fma(b, values[0]) if result.dtype.kind == "f" else _combine("sum", values[0], _combine("prod", a, b))]

    return [_accumulated(equation.builder, result, tuple(left.shape[axis] for axis in left_summed), [zero], step)]


def _lines(builder: Builder, shape: Shape, axis: int, body: Callable[[Callable[[Place], Index]], None]) -> None:
    """Call `body` for each line along the axis, with the function that gives the index of a position on it."""

    def line(index: Index, _: list[Value]) -> list[Value]:
        body(lambda position: [*index[:axis], position, *index[axis:]])
        return []

    fold(builder, (*shape[:axis], *shape[axis + 1 :]), line, [], False, 1)


def _cumulative(equation: Equation) -> list[Tensor]:
    (source,) = equation.inputs
    builder = equation.builder
    op = equation.name.removeprefix("cum")
    axis = equation.params["axis"]
    length = source.shape[axis]
    result = Stored.blank(builder, source.shape, source.dtype, source.varying)

    def line(at: Callable[[Place], Index]) -> None:
        def step(index: Index, values: list[Value]) -> list[Value]:
            place = at(length - 1 - index[0] if equation.params["reverse"] else index[0])
            result.put(place, total := _combine(op, values[0], source.at(place)))
            return [total]

        fold(builder, (length,), step, [_identity(builder, op, source.dtype)], source.varying, LARGEST_UNROLLED)

    _lines(builder, source.shape, axis, line)
    return [result]


def _comes_first(a: Value, b: Value) -> Value:
    """NaN sorts last."""
    return (a < b) | (b.is_nan() & ~a.is_nan())


def _sort(equation: Equation) -> list[Tensor]:
    """By insertion, with every comparison made, so that all lanes do the same. Equal keys keep their order."""
    builder = equation.builder
    axis = equation.params["dimension"]
    varying = any(tensor.varying for tensor in equation.inputs)
    results = [tensor.copied(varying) for tensor in equation.inputs]

    def exchange(first: Index, second: Index) -> None:
        pairs = [(result.at(first), result.at(second)) for result in results]
        swap = functools.reduce(
            lambda later, pair: _comes_first(pair[1], pair[0]) | (~_comes_first(*pair) & later),
            reversed(pairs[: equation.params["num_keys"]]),
            builder.constant(False, BOOL),
        )
        for result, (a, b) in zip(results, pairs):
            result.put(first, swap.select(b, a))
            result.put(second, swap.select(a, b))

    def line(at: Callable[[Place], Index]) -> None:
        def sink(values: list[Value]) -> list[Value]:
            exchange(at(values[0] - 1), at(values[0]))
            return [values[0] - 1]

        def insert(position: Value, _: list[Value]) -> list[Value]:
            builder.loop([position], [False], lambda values: values[0] > 0, sink)
            return []

        builder.repeat(results[0].shape[axis], insert)

    _lines(builder, results[0].shape, axis, line)
    return list(results)


RULES: dict[str, Rule] = {
    "any_member": _any_member,
    **{f"reduce_{op}": _reduce for op in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **{f"cum{op}": _cumulative for op in ("sum", "prod", "max", "min")},
    **dict.fromkeys(("argmax", "argmin"), _position_of_extreme),
    "dot_general": _dot,
    "sort": _sort,
}
