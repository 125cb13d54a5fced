"""The operators and functions that an expression may use. Each is written for NumPy or jax.numpy, `xp`."""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.scipy.special
import numpy as np
from jax import Array

import jaxpop
from jaxpop.compiler.matrices import SparseMatrix
from jaxpop.errors import InputError
from jaxpop.systems.delays import delay
from jaxpop.systems.space import laplacian

Operand: TypeAlias = float | Array
"""A Python float or bool if it is constant, and a JAX array otherwise."""

OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "@": operator.matmul,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
}


class Function(NamedTuple):
    apply: Callable[..., Array]  # of xp and the arguments
    least: int = 1
    most: int | None = 1
    elementwise: bool = True


def _same(name: str, count: int = 1, elementwise: bool = True) -> Function:
    return Function(lambda xp, *arguments: getattr(xp, name)(*arguments), count, count, elementwise)


def _special(name: str) -> Function:
    def apply(xp: ModuleType, x: Array) -> Array:
        import scipy.special

        return getattr(scipy.special if xp is np else jax.scipy.special, name)(x)

    return Function(apply)


def _factorial(xp: ModuleType, x: Array) -> Array:
    """The gamma function is a few last digits off at whole numbers."""
    value = _special("gamma").apply(xp, x + 1)
    return xp.where(x == xp.floor(x), xp.round(value), value)


def _random(name: str, count: int) -> Function:
    return Function(lambda xp, *arguments: getattr(jaxpop.noise, name)(*arguments), count, count)


def _extreme(of_array: str, of_pair: str) -> Function:
    def apply(xp: ModuleType, *arguments: Array) -> Array:
        if len(arguments) == 1:
            return getattr(xp, of_array)(arguments[0])
        return functools.reduce(getattr(xp, of_pair), arguments)

    return Function(apply, most=None)


def _interpolated(xp: ModuleType, x: Array, times: Array, values: Array) -> Array:
    """Straight lines between the points, and level beyond them.

    The search is written out, so that its comparisons are switches on which the solver's steps end.
    """
    if np.ndim(times) != 1 or np.shape(times) != np.shape(values):
        raise ValueError
    passed = xp.zeros(np.shape(x), np.int32)
    ends = xp.append(times, np.inf)
    for power in reversed(range(len(times).bit_length())):
        passed = xp.where(x >= ends[xp.minimum(passed + 2**power - 1, len(times))], passed + 2**power, passed)
    slopes = xp.pad(xp.diff(values) / xp.diff(times), 1)
    values = xp.where((xp.diff(times) > 0).all(), values, np.nan)
    last = xp.maximum(passed - 1, 0)
    return values[last] + slopes[passed] * (x - times[last])


def _dot(xp: ModuleType, a: Array, b: Array) -> Array:
    return a @ b if SparseMatrix in (type(a), type(b)) else xp.dot(a, b)


def _rolled(xp: ModuleType, array: Array, places: Operand, axis: Operand | None = None) -> Array:
    """Each element moved on by some places along an axis, with the last ones coming round to the front."""
    dimensions = np.ndim(array)
    if not dimensions or np.ndim(places) or (isinstance(places, float) and not places.is_integer()):
        raise InputError("roll takes an array and a whole number of places, as in roll(u, 1).")
    axis = 0.0 if axis is None and dimensions == 1 else axis
    if not isinstance(axis, float) or axis not in range(dimensions):
        raise InputError(f"roll needs the axis as a number from 0 to {dimensions - 1}, as in roll(u, 1, 0).")
    if isinstance(places, float):
        return xp.roll(array, int(places), int(axis))
    return xp.where(places == xp.floor(places), xp.roll(array, places.astype(np.int32), int(axis)), np.nan)


def _joined(xp: ModuleType, *parts: Array) -> Array:
    """End to end along the first axis. A part with one dimension less, such as a number, takes one place."""
    dimensions = max(1, *map(np.ndim, parts))
    return xp.concatenate([xp.expand_dims(part, 0) if np.ndim(part) < dimensions else part for part in parts])


_ELEMENTARY = (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "abs", "sign", "floor", "ceil", "round",
    "trunc", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
)  # fmt: skip

FUNCTIONS = {
    **{name: _same(name) for name in _ELEMENTARY},
    **{name: _same(name, 2) for name in ("atan2", "hypot", "mod", "fmod")},
    **{name: _same(name, elementwise=False) for name in ("sum", "prod", "mean")},
    "dot": Function(_dot, 2, 2, elementwise=False),
    "laplacian": Function(lambda xp, u: laplacian(u), elementwise=False),
    "periodic_laplacian": Function(lambda xp, u: laplacian(u, periodic=True), elementwise=False),
    "roll": Function(_rolled, 2, 3, elementwise=False),
    "concatenate": Function(_joined, 2, None, elementwise=False),
    "clip": _same("clip", 3),
    "min": _extreme("min", "minimum"),
    "max": _extreme("max", "maximum"),
    "erf": _special("erf"),
    "factorial": Function(_factorial),
    # With brackets, so that a parameter `inf` that was forgotten is not taken for infinity.
    "inf": Function(lambda xp: xp.asarray(np.inf), 0, 0),
    "nan": Function(lambda xp: xp.asarray(np.nan), 0, 0),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
    "sigmoid": _special("expit"),
    "heaviside": Function(lambda xp, x: x >= 0),
    # The last argument of these is one of the model's draws.
    "uniform": _random("uniform", 1),
    "lognormal": _random("lognormal", 2),
    "poisson": _random("poisson", 2),
    "binomial": _random("binomial", 3),
    "interp": Function(_interpolated, 3, 3, elementwise=False),
    # These become forms of their own: `a if condition else b`, `a^b`, and a delay.
    "delay": Function(lambda xp, value, length: delay(value, length), 2, 2, elementwise=False),
    "where": _same("where", 3),
    "pow": _same("power", 2),
}

SYNONYMS = {
    "ln": "log",
    "√": "sqrt",
    "concat": "concatenate",
    "minimum": "min",
    "maximum": "max",
    "if": "where",
    "ifelse": "where",
    "arctan2": "atan2",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
