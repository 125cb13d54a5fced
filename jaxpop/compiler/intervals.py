"""Interval arithmetic, to tell whether a switch in time stays on its side over a whole stretch of time."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.operations import Operation, Sides, held

Interval = tuple[Array, ...]  # its two ends, or the one value

_PEAKS = {"sin": math.pi / 2, "cos": 0.0}


def stays_on_sides(
    operations: Sequence[Operation], known: Mapping[int, Array], time: int, span: Interval, sides: Sides
) -> Array:
    """For operations that depend on no more than the `known` slots and the slot `time`. It may say no in vain."""
    intervals: dict[int, Interval] = {time: span}
    stays = jnp.asarray(True)
    for operation in operations:
        inputs = [intervals.get(slot) or (known[slot],) for slot in operation.inputs]
        first = operation.outputs[0]
        # Most operations are monotone in each input, and so take their extremes at the corners.
        corners = list(itertools.product(*inputs)) if len(inputs) <= 2 else _diagonal(inputs)
        results = [operation(*corner) for corner in corners]
        if first in sides:
            for corner, result in zip(corners, results):
                reading, result[0] = held(operation, corner, sides[first])
                stays &= ~(jnp.abs(reading.side - sides[first]) > 0).any()
        intervals.update(zip(operation.outputs, map(_hull, zip(*results))))
        if len(inputs[0] if inputs else ()) == 2:
            intervals[first] = _with_turning_points(operation, inputs[0], intervals[first])
    return stays


def _diagonal(inputs: Sequence[Interval]) -> list[tuple[Array, ...]]:
    """Operations with many inputs only pick or join them."""
    return [tuple(interval[end] for interval in inputs) for end in (0, -1)]


def _hull(values: Sequence[Array]) -> Interval:
    if len(values) == 1:
        return (values[0],)
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def _with_turning_points(operation: Operation, argument: Interval, result: Interval) -> Interval:
    low, high = argument
    name = operation.name
    if name in _PEAKS:

        def passes(angle: float) -> Array:
            return jnp.floor((low - angle) / math.tau) != jnp.floor((high - angle) / math.tau)

        return jnp.where(passes(_PEAKS[name] + math.pi), -1, result[0]), jnp.where(passes(_PEAKS[name]), 1, result[1])
    power = operation.params.get("y", operation.params.get("exponent", 1))
    if name in ("square", "cosh") or (name in ("integer_pow", "pow") and power % 2 == 0):
        return _hull([*result, operation(jnp.clip(jnp.zeros_like(low), low, high))[0]])
    return result
