"""Interval arithmetic: the range of a function's values over a stretch of time.

It tells whether a switch stays on its side throughout a step, and bounds the rates of reactions. A range may be too
wide, but never too narrow, so one that holds a pole is the whole line. A condition's range runs from whether it holds
throughout to whether it may hold at all.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxpop.compiler import rewrite
from jaxpop.compiler.operations import PIECEWISE, Operation, Sides, held

Interval = tuple[Array, ...]  # its two ends, or the one value of what does not vary
Rule = Callable[..., Interval]  # of an operation and an interval for each input

_DOMAINS = {
    **dict.fromkeys(("log", "sqrt", "rsqrt"), (0, math.inf)),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), (-1, 1)),
    "log1p": (-1, math.inf),
    "acosh": (1, math.inf),
}


class NoRange(Exception):
    """The arithmetic has no rule for an operation, whose name is the argument."""


def ranges_of(function: Callable[[Array], Sequence[Array]], low: Array, high: Array) -> list[Interval]:
    """The ranges of a function's results between two times. Raises `NoRange`."""
    return _through(jax.make_jaxpr(function)(low), [(low, high)])


def stays_on_sides(
    operations: Sequence[Operation], known: Mapping[int, Array], time: int, span: Interval, sides: Sides
) -> Array:
    """For operations that depend on no more than the `known` slots and the slot `time`. It may say no in vain."""
    intervals: dict[int, Interval] = {time: span}
    stays = jnp.asarray(True)
    for operation in operations:
        inputs = [intervals.get(slot) or (known[slot],) for slot in operation.inputs]
        first = operation.outputs[0]
        if first in sides:  # whose side, and whose value on one side, have their extremes at the corners
            readings, values = zip(*(held(operation, corner, sides[first]) for corner in _corners(inputs)))
            for reading in readings:
                stays &= ~(jnp.abs(reading.side - sides[first]) > 0).any()
            intervals[first] = _hull(values) if moves_while_held(operation) else values[:1]
            continue
        try:
            intervals.update(zip(operation.outputs, _applied(operation, inputs)))
        except NoRange:  # a search, which never turns back; or what the model has warned of
            intervals.update(zip(operation.outputs, map(_hull, zip(*(operation(*at) for at in _corners(inputs))))))
    return stays


def moves_while_held(switch: Operation) -> bool:
    """Whether its value varies on one side, as that of a kink or a remainder does."""
    return switch.name == "rem" or not (switch.name not in PIECEWISE or PIECEWISE[switch.name].jumps)


def without_ranges(operations: Iterable[Operation], time: int, switches: Iterable[int]) -> list[str]:
    """The names of the operations for which `stays_on_sides` can look only at the ends of a stretch."""
    varying, held_slots = {time}, set(switches)
    names = []
    for operation in operations:
        is_held = operation.outputs[0] in held_slots
        if varying.isdisjoint(operation.inputs) or (is_held and not moves_while_held(operation)):
            continue
        if operation.result is not None and jnp.issubdtype(operation.result.dtype, jnp.inexact):
            varying.update(operation.outputs)
            names += _lacking(operation)
    return sorted(set(names))


def _lacking(operation: Operation) -> list[str]:
    if operation.name not in rewrite.CALLS:
        return [] if operation.name in _RULES else [operation.name]
    inner = (equation for body in jaxprs_in_params(operation.params) for equation in body.eqns)
    return [name for each in inner for name in _lacking(Operation(each.primitive, each.params, (), ()))]


def _through(body: ClosedJaxpr | Jaxpr, arguments: Sequence[Interval]) -> list[Interval]:
    closed = body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())
    jaxpr = closed.jaxpr
    intervals = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*((value,) for value in closed.consts), *arguments)))

    def read(var: rewrite.Operand) -> Interval:
        return (jnp.asarray(rewrite.literal_value(var)),) if isinstance(var, Literal) else intervals[var]

    for equation in jaxpr.eqns:
        operation = Operation(equation.primitive, equation.params, (), ())
        intervals.update(zip(equation.outvars, _applied(operation, list(map(read, equation.invars)))))
    return list(map(read, jaxpr.outvars))


def _applied(operation: Operation, inputs: Sequence[Interval]) -> list[Interval]:
    name = operation.name
    if name == "stop_gradient":
        return list(inputs)
    if name in rewrite.CALLS and operation.params.get("name") != interpolation.__name__:
        return _through(operation.params.get("jaxpr") or operation.params["call_jaxpr"], inputs)
    if all(len(interval) == 1 for interval in inputs):
        return [(result,) for result in operation(*(value for (value,) in inputs))]
    if name in rewrite.CALLS:
        return [_interpolated(operation, *inputs)]
    if name not in _RULES:
        raise NoRange(name)
    if operation.primitive.multiple_results:  # which only take an array apart
        return list(zip(*(operation(*ends) for ends in _diagonal(inputs))))
    return [_RULES[name](operation, *inputs)]


def interpolation(function: Callable[[Array, Array, Array], Array]) -> Callable[[Array, Array, Array], Array]:
    """Mark `function(x, knots, values)` as straight lines between points. Its search is then not looked into."""

    def marked(x: Array, knots: Array, values: Array) -> Array:
        return function(x, knots, values)

    marked.__name__ = interpolation.__name__
    return jax.jit(marked)


def _diagonal(inputs: Sequence[Interval]) -> list[tuple[Array, ...]]:
    return [tuple(interval[end] for interval in inputs) for end in (0, -1)]


def _corners(inputs: Sequence[Interval]) -> list[tuple[Array, ...]]:
    """Operations with many inputs only pick or join them."""
    return list(itertools.product(*inputs)) if len(inputs) <= 2 else _diagonal(inputs)


def _hull(values: Sequence[Array]) -> Interval:
    """NaN is passed over: it comes of 0 times an endless range, or of a branch that the rule itself will fail on."""
    if len(values) == 1:
        return (values[0],)
    is_real = jnp.issubdtype(values[0].dtype, jnp.floating)
    least, most = (jnp.fmin, jnp.fmax) if is_real else (jnp.minimum, jnp.maximum)
    return functools.reduce(least, values), functools.reduce(most, values)


def _unless(
    condition: Array, usual: Interval, low: Array | float = -math.inf, high: Array | float = math.inf
) -> Interval:
    return jnp.where(condition, low, usual[0]), jnp.where(condition, high, usual[-1])


def _holds_zero(x: Interval) -> Array:
    return (x[0] <= 0) & (x[-1] >= 0)


def _passes(x: Interval, angle: float, period: float) -> Array:
    return jnp.ceil((x[0] - angle) / period) <= (x[-1] - angle) / period


def _rising(operation: Operation, *inputs: Interval) -> Interval:
    """For a function that never falls as an input rises. Only the part of the range within its domain counts."""
    if operation.name in _DOMAINS:
        (low, high), (least, most) = inputs[0], _DOMAINS[operation.name]
        inputs = (_unless((low <= most) & (high >= least), inputs[0], *(jnp.clip(x, least, most) for x in inputs[0])),)
    return tuple(operation(*ends)[0] for ends in _diagonal(inputs))


def _falling(operation: Operation, x: Interval) -> Interval:
    return _rising(operation, x)[::-1]


def _at_corners(operation: Operation, *inputs: Interval) -> Interval:
    """For a function that is monotone in each input while the others stay as they are."""
    return _hull([operation(*corner)[0] for corner in _corners(inputs)])


def _quotient(operation: Operation, a: Interval, b: Interval) -> Interval:
    found = _at_corners(operation, a, b)
    return _unless(_holds_zero(b), found) if len(b) == 2 and jnp.issubdtype(b[0].dtype, jnp.floating) else found


def _even(operation: Operation, x: Interval) -> Interval:
    """For a function that turns at 0, and nowhere else."""
    return _hull([operation(value)[0] for value in (*x, jnp.clip(jnp.zeros_like(x[0]), *x))])


def _power(operation: Operation, base: Interval, *exponents: Interval) -> Interval:
    """Away from 0, a power never turns. Of a negative base it may have any sign."""
    powers = exponents[0] if exponents else (operation.params.get("y", operation.params.get("exponent")),)
    nearest_zero = jnp.clip(jnp.zeros_like(base[0]), base[0], base[-1])
    found = _hull([operation(x, *at)[0] for x in (*base, nearest_zero) for at in itertools.product(*exponents)])
    if not jnp.issubdtype(base[0].dtype, jnp.floating):
        return found
    return _unless((_holds_zero(base) & (powers[0] < 0)) | ((base[0] < 0) & (powers[0] != powers[-1])), found)


def _wave(operation: Operation, x: Interval) -> Interval:
    peak = math.pi / 2 * (operation.name == "sin")
    low, high = _at_corners(operation, x)
    return jnp.where(_passes(x, peak + math.pi, math.tau), -1, low), jnp.where(_passes(x, peak, math.tau), 1, high)


def _tangent(operation: Operation, x: Interval) -> Interval:
    """The ends' order shows a pole that round-off hides from their places."""
    low, high = _rising(operation, x)
    return _unless((x[1] - x[0] >= math.pi) | (high < low), (low, high))


def _angle(operation: Operation, y: Interval, x: Interval) -> Interval:
    return _unless(_holds_zero(y) & (x[0] <= 0), _at_corners(operation, y, x), -math.pi, math.pi)


def _remainder(operation: Operation, a: Interval, b: Interval) -> Interval:
    """It has the sign of `a`."""
    low, high = (operation(end, b[0])[0] for end in (a[0], a[-1]))
    size = jnp.maximum(jnp.abs(b[0]), jnp.abs(b[-1]))
    wraps = (a[-1] - a[0] >= size) | ~(low <= high) | (b[0] != b[-1]) | ((a[0] < 0) & (a[-1] > 0))
    return _unless(wraps, (low, high), jnp.where(a[0] < 0, -size, 0), jnp.where(a[-1] > 0, size, 0))


def _equal(operation: Operation, a: Interval, b: Interval) -> Interval:
    always, maybe = (a[0] == b[-1]) & (a[-1] == b[0]), (a[0] <= b[-1]) & (a[-1] >= b[0])
    return (always, maybe) if operation.name == "eq" else (~maybe, ~always)


def _converted(operation: Operation, x: Interval) -> Interval:
    if jnp.issubdtype(operation.params["new_dtype"], jnp.bool_):
        return ~_holds_zero(x), (x[0] != 0) | (x[1] != 0)
    return _rising(operation, x)


def _finite(operation: Operation, x: Interval) -> Interval:
    return jnp.isfinite(x[0]) & jnp.isfinite(x[1]), x[0] <= x[1]


def _chosen(operation: Operation, which: Interval, *cases: Interval) -> Interval:
    if all(case is cases[0] for case in cases):  # as behind a gate for derivatives
        return cases[0]
    if len(which) == 1:
        return _rising(operation, which, *cases)
    numbers = (jnp.clip(number, *(end.astype(int) for end in which)) for number in range(len(cases)))
    picks = [(number.astype(which[0].dtype),) for number in numbers]
    return _hull([end for pick in picks for end in _rising(operation, pick, *cases)])


def _among(values: Interval, chosen: Array) -> Interval:
    return jnp.where(chosen, values[0], jnp.inf).min(axis=-1), jnp.where(chosen, values[-1], -jnp.inf).max(axis=-1)


def _element(operation: Operation, table: Interval, *indices: Interval) -> Interval:
    ends = _rising(operation, table, *indices)
    if all(len(index) == 1 for index in indices):
        return ends
    if table[0].ndim != 1 or indices[0][0].size != 1 or ends[0].size != 1:
        raise NoRange("an array's element")
    places = jnp.arange(len(table[0]))
    low, high = (jnp.clip(end.reshape(()), 0, len(places) - 1) for end in indices[0])
    found = _among(table, (places >= low) & (places <= high))
    return tuple(end.reshape(ends[0].shape).astype(ends[0].dtype) for end in found)


def _interpolated(operation: Operation, x: Interval, knots: Interval, values: Interval) -> Interval:
    if len(knots) == 2:
        raise NoRange("interp")
    ends = [operation(end, *knots, side)[0] for end in x for side in values]
    low, high = _among(values, (knots[0] > x[0][..., None]) & (knots[0] < x[-1][..., None]))
    return _hull([*ends, low.astype(ends[0].dtype)])[0], _hull([*ends, high.astype(ends[0].dtype)])[1]


def _dot(operation: Operation, a: Interval, b: Interval) -> Interval:
    """From the middles of the ranges, and their radii."""
    (mid_a, radius_a), (mid_b, radius_b) = (((x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2) for x in (a, b))
    middle = operation(mid_a, mid_b)[0]
    radius = operation(jnp.abs(mid_a) + radius_a, radius_b)[0] + operation(radius_a, jnp.abs(mid_b))[0]
    return _unless(~jnp.isfinite(radius), (middle - radius, middle + radius))


_RULES: dict[str, Rule] = {
    **dict.fromkeys(
        """acosh add add_any and asin asinh atan atanh broadcast_in_dim cbrt ceil clamp concatenate copy cummax cummin
        cumsum erf erf_inv exp exp2 expm1 floor log log1p logistic max min or pad reduce_and reduce_max reduce_min
        reduce_or reduce_sum reshape rev round sign sinh slice split sqrt squeeze stack stop_gradient tanh tile
        transpose unstack""".split(),  # noqa: SIM905
        _rising,
    ),
    **dict.fromkeys(("acos", "erfc", "neg", "not", "rsqrt"), _falling),
    **dict.fromkeys(("ge", "gt", "le", "lt", "mul", "sub"), _at_corners),
    **dict.fromkeys(("abs", "cosh", "square"), _even),
    **dict.fromkeys(("integer_pow", "pow"), _power),
    **dict.fromkeys(("cos", "sin"), _wave),
    **dict.fromkeys(("eq", "ne"), _equal),
    **dict.fromkeys(("dynamic_slice", "gather"), _element),
    "atan2": _angle,
    "convert_element_type": _converted,
    "div": _quotient,
    "dot_general": _dot,
    "is_finite": _finite,
    "rem": _remainder,
    "select_n": _chosen,
    "tan": _tangent,
}
