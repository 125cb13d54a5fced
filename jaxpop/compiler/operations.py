"""The operations that a program is made of, and the sides on which those that are not smooth can be.

A comparison, a rounding or a remainder is smooth as long as it stays on one *side*: true or false, or between two whole
numbers. It can be held on a side beyond where it would have left it, and its *margin* says how far it is from leaving.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxpop.compiler import rewrite
from jaxpop.compiler.layout import Leaves, SomeLeaves

Slots = dict[int, Array]
Sides = Mapping[int, Array]  # by an operation's first output. NaN leaves it free.


class Operation(NamedTuple):
    """One primitive, reading and writing numbered slots."""

    primitive: Primitive
    params: rewrite.Params
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    result: jax.core.ShapedArray | None = None  # the type of its first output
    constant: tuple[bool, ...] = ()  # which inputs depend on the parameters alone

    @property
    def name(self) -> str:
        """Of the mathematical function."""
        name = getattr(self.primitive, "primitive", self.primitive).name
        return self.params["name"] if name == "jaxpop_function" else name

    def __call__(self, *inputs: Array) -> list[Array]:
        return rewrite.bind(self.primitive, inputs, self.params)


class Piecewise(NamedTuple):
    """Functions of an operation and its inputs. The last two take the side first."""

    side: Callable[..., Array]
    value: Callable[..., Array]
    margin: Callable[..., Array]  # positive inside the side
    jumps: bool = True  # and otherwise only its slope does


def _own_result(operation: Operation, *inputs: Array) -> Array:
    return operation(*inputs)[0]


def _the_side(side: Array, *_: object) -> Array:
    return side


def _comparison(order: Callable[[Array, Array], Array]) -> Piecewise:
    return Piecewise(_own_result, _the_side, lambda side, a, b: (2 * side - 1) * order(a, b))


def _between(x: Array, low: Array, high: Array) -> Array:
    return jnp.where(x - low < high - x, x - low, high - x)


def _rounding(below: float, above: float) -> Piecewise:
    return Piecewise(_own_result, _the_side, lambda side, x: _between(x, side - below, side + above))


def _truncated(side: Array, x: Array) -> Array:
    return _between(x, side - (side <= 0), side + (side >= 0))


def _extreme(beats: Callable[[Array, Array], Array], order: Callable[[Array, Array], Array]) -> Piecewise:
    """On side 1 it is the first input. At a tie with a bound it is not clipped, since the domain lies that way."""

    def side(operation: Operation, a: Array, b: Array) -> Array:
        tie = 1.0 if operation.constant[1] else 0.0 if operation.constant[0] else 0.5
        return jnp.where(a == b, tie, beats(a, b) | (a != a))

    def value(side: Array, a: Array, b: Array) -> Array:
        return jnp.where(side == 1, a, jnp.where(side == 0, b, a + 0.5 * (b - a)))

    return Piecewise(side, value, lambda side, a, b: (2 * side - 1) * order(a, b), jumps=False)


def _clamped(side: Array, low: Array, x: Array, high: Array) -> Array:
    return jnp.where(side < 0, low, jnp.where(side > 0, high, x))


def _less(a: Array, b: Array) -> Array:
    return b - a


PIECEWISE = {
    **dict.fromkeys(("gt", "ge"), _comparison(operator.sub)),
    **dict.fromkeys(("lt", "le"), _comparison(_less)),
    "floor": _rounding(0, 1),
    "ceil": _rounding(1, 0),
    "round": _rounding(0.5, 0.5),
    "convert_element_type": Piecewise(_own_result, _the_side, _truncated),  # to an integer
    "sign": Piecewise(_own_result, _the_side, lambda side, x: jnp.where(side == 0, -jnp.abs(x), side * x)),
    "rem": Piecewise(
        lambda _, a, b: jnp.round((a - lax.rem(a, b)) / b),
        lambda side, a, b: a - side * b,
        lambda side, a, b: _truncated(side, a / b),
    ),
    "max": _extreme(operator.gt, operator.sub),
    "min": _extreme(operator.lt, _less),
    "abs": Piecewise(lambda _, x: jnp.where(x < 0, -1, 1), operator.mul, operator.mul, jumps=False),
    "clamp": Piecewise(
        lambda _, low, x, high: jnp.where(x < low, -1, x > high),
        _clamped,
        lambda side, low, x, high: jnp.where(
            side == 0, _between(x, low, high), side * (x - _clamped(side, low, x, high))
        ),
        jumps=False,
    ),
}
_SEARCH = Piecewise(_own_result, _the_side, lambda side, *_: jnp.ones_like(side))  # in a table, say: it has no margin


class Reading(NamedTuple):
    side: Array  # that the operation would be on if it were free
    margin: Array  # of the side that it is held on


class Evaluation(NamedTuple):
    results: Leaves
    readings: dict[int, Reading]  # of the operations that were given a side
    quotients: SomeLeaves  # each result over its own state leaf, where that leaf cancels by algebra


def run(operations: Sequence[Operation], slots: Slots, sides: Sides | None = None) -> dict[int, Reading]:
    """Fill in the slots, with some operations held on their `sides`. Returns how each of those stands."""
    readings = {}
    for operation in operations:
        inputs = [slots[slot] for slot in operation.inputs]
        if sides is None or not operation.outputs or operation.outputs[0] not in sides:
            slots.update(zip(operation.outputs, operation(*inputs)))
            continue
        first = operation.outputs[0]
        readings[first], slots[first] = held(operation, inputs, sides[first])
    return readings


def held(operation: Operation, inputs: Sequence[Array], side: Array) -> tuple[Reading, Array]:
    """How the operation stands, and its result on that side."""
    assert operation.result is not None
    is_real = jnp.issubdtype(jnp.result_type(inputs[0]), jnp.floating)
    piecewise = PIECEWISE.get(operation.name, _SEARCH) if is_real else _SEARCH
    own = piecewise.side(operation, *lax.stop_gradient(inputs)).astype(side.dtype)
    side = jnp.where(jnp.isnan(side), own, side)
    reading = Reading(own, piecewise.margin(side, *inputs).astype(side.dtype))
    return reading, piecewise.value(side, *inputs).astype(operation.result.dtype)
