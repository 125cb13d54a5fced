"""The range of an expression over a stretch of time, by interval arithmetic. It may be too wide, never too narrow."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.functions import FUNCTIONS
from jaxpop.formats.equations.parser import COMPARISONS, Node
from jaxpop.formats.equations.tokens import Source
from jaxpop.formats.equations.vocabulary import Expression


class Range(NamedTuple):
    """A condition is 0 or 1. NaN at an end stands for an unknown range."""

    low: Array
    high: Array

    @classmethod
    def over(cls, *values: Array) -> "Range":
        return cls(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))

    def unless(self, condition: Array, low: Array | float = -math.inf, high: Array | float = math.inf) -> "Range":
        return Range(jnp.where(condition, low, self.low), jnp.where(condition, high, self.high))

    @property
    def holds_zero(self) -> Array:
        return ~(self.low > 0) & ~(self.high < 0)

    def as_truth(self) -> "Range":
        return _truth(~self.holds_zero, (self.low == 0) & (self.high == 0), self)


def _truth(always: Array, never: Array, like: Range) -> Range:
    return Range(always.astype(like.low.dtype), (~never).astype(like.low.dtype))


def _product(a: Range, b: Range) -> Range:
    return Range.over(*(x * y for x in a for y in b))


def _quotient(a: Range, b: Range) -> Range:
    return Range.over(*(x / y for x in a for y in b)).unless(b.holds_zero)


def _remainder(a: Range, b: Range) -> Range:
    quotient = _quotient(a, b)
    wraps = (
        (jnp.floor(quotient.low) != jnp.floor(quotient.high)) | (b.low != b.high) | ~(a.low % b.low <= a.high % b.low)
    )
    return Range(a.low % b.low, a.high % b.low).unless(wraps, jnp.minimum(b.low, 0), jnp.maximum(b.high, 0))


def _less(a: Range, b: Range) -> Range:
    return _truth(a.high < b.low, a.low >= b.high, a)


def _not(a: Range) -> Range:
    return Range(1 - a.high, 1 - a.low)


def _differs(a: Range, b: Range) -> Range:
    return Range(a.low - b.high, a.high - b.low).as_truth()


def _each_end(function: Callable[..., Array]) -> Callable[..., Range]:
    """For a function that never falls as an argument rises."""
    return lambda *ranges: Range(*(function(*ends) for ends in zip(*ranges)))


def _size(a: Range) -> Range:
    sizes = Range.over(jnp.abs(a.low), jnp.abs(a.high))
    return sizes.unless(a.holds_zero, 0, sizes.high)


def _cosine(a: Range) -> Range:
    def reaches(phase: float) -> Array:
        return ~(jnp.ceil((a.low - phase) / math.tau) > (a.high - phase) / math.tau)

    ends = Range.over(jnp.cos(a.low), jnp.cos(a.high))
    return Range(jnp.where(reaches(math.pi), -1, ends.low), jnp.where(reaches(0), 1, ends.high))


def _raised(base: Range, power: Range) -> Range:
    """Away from 0, a power never turns."""
    is_fixed = power.low == power.high
    at_zero = [jnp.where(base.holds_zero, 0, base.high) ** y for y in power]
    found = Range.over(*(jnp.where(is_fixed, x, jnp.maximum(x, 0)) ** y for x in base for y in power), *at_zero)
    return found.unless((base.holds_zero & (power.low < 0)) | (~is_fixed & (base.low < 0)))


_OPERATORS: dict[str, Callable[[Range, Range], Range]] = {
    "+": _each_end(jnp.add),
    "-": lambda a, b: Range(a.low - b.high, a.high - b.low),
    "*": _product,
    "/": _quotient,
    "%": _remainder,
    "<": _less,
    ">": lambda a, b: _less(b, a),
    "<=": lambda a, b: _not(_less(b, a)),
    ">=": lambda a, b: _not(_less(a, b)),
    "!=": _differs,
    "==": lambda a, b: _not(_differs(a, b)),
    "and": lambda a, b: _each_end(jnp.minimum)(a.as_truth(), b.as_truth()),
    "or": lambda a, b: _each_end(jnp.maximum)(a.as_truth(), b.as_truth()),
}
_RISING = (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "sign", "floor", "ceil", "round", "asin", "atan",
    "trunc", "sinh", "tanh", "asinh", "acosh", "atanh", "erf", "sigmoid", "min", "max", "clip", "heaviside",
)  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., Range]] = {
    **{name: _each_end(functools.partial(FUNCTIONS[name].apply, jnp)) for name in _RISING},
    "abs": _size,
    "cosh": lambda a: _each_end(jnp.cosh)(_size(a)),
    "cos": _cosine,
    "sin": lambda a: _cosine(Range(a.low - math.pi / 2, a.high - math.pi / 2)),
    "mod": _remainder,
}


class Ranges:
    """`scope` gives the value of all that does not depend on the time."""

    def __init__(self, scope: Scope, times: Range) -> None:
        self.scope = scope
        self.timed = scope.vocabulary.readers(["t"])
        self.known = {"t": times}

    def of(self, expression: Expression) -> Range:
        return self._range(expression.tree, expression.source)

    def _is_timed(self, tree: Node) -> bool:
        return any(node.form == "name" and node.name in self.timed for node in tree.walk())

    def _fixed(self, node: Node, source: Source) -> Array:
        return jnp.asarray(self.scope.evaluate(Expression(source, node, frozenset())), self.scope.dtype)

    def _range(self, node: Node, source: Source) -> Range:
        if not self._is_timed(node):
            return Range(*[self._fixed(node, source)] * 2)
        if node.form == "name":
            if node.name not in self.known:
                self.known[node.name] = self.of(self.scope.vocabulary.helpers[node.name])
            return self.known[node.name]
        if node.name == "interp" and not any(map(self._is_timed, node.operands[1:])):
            series = (self._fixed(operand, source) for operand in node.operands[1:])
            return _interpolated(self._range(node.operands[0], source), *series)
        if node.form == "element" and not self._is_timed(node.operands[0]) and len(node.operands) == 2:
            return _picked(self._fixed(node.operands[0], source), self._range(node.operands[1], source))
        found = self._combined(node, [self._range(operand, source) for operand in node.operands])
        if found is None:
            what = node.name or "this"
            raise source.error(
                node.position, f"a stochastic model cannot take {what} of the time. Write it another way."
            )
        return Range(*(end.astype(self.scope.dtype) for end in found))

    def _combined(self, node: Node, parts: Sequence[Range]) -> Range | None:
        first = parts[0]
        if node.form == "call":
            return _FUNCTIONS[node.name](*parts) if node.name in _FUNCTIONS else None
        if node.form == "prefix":
            return {"+": first, "-": Range(-first.high, -first.low), "not": _not(first.as_truth())}[node.name]
        if node.form == "power":
            return _raised(*parts)
        if node.form == "choice":
            condition = first.as_truth()
            either = Range.over(*parts[1], *parts[2])
            return either.unless(condition.low == 1, *parts[1]).unless(condition.high == 0, *parts[2])
        if node.form != "chain" or any(sign.text not in _OPERATORS for sign in node.signs):
            return None
        for sign, left, right in zip(node.signs, parts, parts[1:]):
            if sign.text in COMPARISONS and sign is not node.signs[0]:  # a < b < c
                first = _OPERATORS["and"](first, _OPERATORS[sign.text](left, right))
            else:
                first = _OPERATORS[sign.text](first, right)
        return first


def _among(values: Array, chosen: Array) -> Range:
    return Range(jnp.where(chosen, values, jnp.inf).min(), jnp.where(chosen, values, -jnp.inf).max())


def _interpolated(x: Range, times: Array, values: Array) -> Range:
    ends = Range.over(*(FUNCTIONS["interp"].apply(jnp, end, times, values) for end in x))
    knots = _among(values, (times > x.low) & (times < x.high))
    return Range(jnp.minimum(ends.low, knots.low), jnp.maximum(ends.high, knots.high))


def _picked(values: Array, index: Range) -> Range:
    """An index beyond the array is found out when the rate itself is read."""
    places = jnp.arange(len(values))
    low, high = (jnp.clip(end, 0, len(values) - 1) for end in index)
    return _among(values, ~(places < jnp.floor(low)) & ~(places > jnp.ceil(high)))
