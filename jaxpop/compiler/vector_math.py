"""Operations with a faster CPU form than XLA's own. On other devices they are the standard ones.

Each is a primitive, so that it is chosen when the program is lowered: after `vmap`, when it can see a
whole tile, and after differentiation, which therefore never sees the polynomials.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpop.compiler.fusion import OLD_EMITTER, computed_once

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747229615390820314")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
_LARGEST_REDUCED_ANGLE = 1.5e6  # below 2**20 quarter turns, so a count times a 33-bit piece is exact


def _pieces(value: Fraction, count: int) -> list[float]:
    """`value` as a sum of floats, all but the last with 33 significant bits."""
    pieces = []
    for _ in range(count - 1):
        fraction, exponent = math.frexp(value)
        pieces.append(math.ldexp(math.floor(math.ldexp(fraction, 33)), exponent - 33))
        value -= Fraction(pieces[-1])
    return [*pieces, float(value)]


def _horner(x: Array, coefficients: Sequence[float]) -> Array:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _log(x: Array) -> Array:
    # x = 2**exponent * (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)), and log(1 + f) = 2 atanh(f / (2 + f)).
    root_half = 0x3FE6A09E667F3BCD
    one = 0x3FF0000000000000
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (one - root_half)
    exponent = lax.bitcast_convert_type((bits >> 52) | 0x4330000000000000, jnp.float64) - (2.0**52 + 1023)
    f = lax.bitcast_convert_type((bits & (2**52 - 1)) + root_half, jnp.float64) - 1
    s = f / (2 + f)
    tail = s * s * _horner(s * s, [2 / (2 * n + 3) for n in range(10)])
    half_square = 0.5 * f * f
    high, low = _pieces(_LOG_2, 2)
    value = exponent * high + (f - (half_square - (s * (half_square + tail) + exponent * low)))
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def _sine(x: Array, quarter_turns: int, standard: Callable[[Array], Array]) -> Array:
    count = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    first, second, third, last = (count * piece for piece in _pieces(_HALF_PI, 4))
    coarse = x - first
    finer = coarse - second
    r = finer - third
    lost = ((coarse - finer) - second) + ((finer - r) - third) - last
    square = r * r
    odd = _horner(square, [(-1) ** (n + 1) / math.factorial(2 * n + 3) for n in range(8)])
    even = _horner(square, [(-1) ** n / math.factorial(2 * n + 4) for n in range(7)])
    sine = r + (r * square * odd + lost * (1 - 0.5 * square))
    cosine = 1 - (0.5 * square - (square * square * even - r * lost))
    turns = (count + quarter_turns) * 0.25
    quadrant = turns - jnp.floor(turns)
    value = jnp.where((quadrant == 0) | (quadrant == 0.5), sine, cosine)
    value = jnp.where(quadrant >= 0.5, -value, value)
    if quarter_turns == 0:
        value = jnp.where(x == 0, x, value)  # keeps the sign of -0.0
    large = (jnp.abs(x) > _LARGEST_REDUCED_ANGLE) & jnp.isfinite(x)
    return jnp.where(large, lax.cond(large.any(), standard, lambda x: x, x), value)


def _exp(x: Array) -> Array:
    # exp(x) = 2**count * exp(r), with |r| at most half of log 2.
    count = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    high, low = _pieces(_LOG_2, 2)
    r = (x - count * high) - count * low
    square = r * r
    even, odd = (_horner(square, [1 / math.factorial(n) for n in range(first, 14, 2)]) for first in (2, 3))
    scale = lax.bitcast_convert_type(lax.bitcast_convert_type(count + (2.0**52 + 1023), jnp.uint64) << 52, jnp.float64)
    return jnp.where(x > 709, jnp.inf, (1 + (r + square * (even + r * odd))) * scale)


def _power(x: Array, exponent: float) -> Array:
    whole = int(abs(exponent))
    value = lax.integer_pow(x, whole)
    if whole != abs(exponent):
        value = jnp.where(x == -jnp.inf, jnp.inf, value * jnp.sqrt(x))
        value = jnp.abs(value)  # pow(-0.0, 0.5) is +0.0
    return value if exponent > 0 else 1 / value


# Powers that products and one square root give within 2 ulp.
CHEAP_POWERS = (-1.0, -0.5, 0.5, 1.0, 1.5, 2.0, 3.0)


def _standard_form(x: Array, *, name: str, exponent: float) -> Array:
    return lax.pow(x, jnp.full_like(x, exponent)) if name == "pow" else getattr(lax, name)(x)


def _cpu_form(x: Array, *, name: str, exponent: float) -> Array:
    if name == "pow" and exponent in CHEAP_POWERS:
        return _power(x, exponent)
    if x.dtype == jnp.float64 and x.size > 1:
        if name == "log" and OLD_EMITTER:  # the newer one vectorises its own
            return computed_once(_log(x))[0]
        if name == "exp" and x.ndim == 1:  # on rows of a wide state, XLA's own is faster
            return computed_once(_exp(x))[0]
        if name in ("sin", "cos"):
            return computed_once(_sine(x, int(name == "cos"), getattr(lax, name)))[0]
    return _standard_form(x, name=name, exponent=exponent)


_function_p = Primitive("jaxpop_function")


def log(x: Array) -> Array:
    return _function_p.bind(x, name="log", exponent=0.0)


def exp_of_normal(x: Array) -> Array:
    """exp(x) for x above -708, where the result is a normal number. From 709 on it is infinite."""
    return _function_p.bind(x, name="exp", exponent=0.0)


def sin(x: Array) -> Array:
    return _function_p.bind(x, name="sin", exponent=0.0)


def cos(x: Array) -> Array:
    return _function_p.bind(x, name="cos", exponent=0.0)


def power(x: Array, exponent: float) -> Array:
    return _function_p.bind(x, name="pow", exponent=exponent) if exponent else jnp.ones_like(x)


def _function_derivative(tangent: Array, x: Array, *, name: str, exponent: float) -> Array:
    if name == "log":
        return tangent / x
    if name == "exp":
        return tangent * exp_of_normal(x)
    if name == "pow":
        return tangent * (exponent * power(x, exponent - 1))
    return tangent * (cos(x) if name == "sin" else -sin(x))


_function_p.def_impl(_standard_form)
_function_p.def_abstract_eval(lambda x, **_: x)
ad.defjvp(_function_p, _function_derivative)
batching.defvectorized(_function_p)
mlir.register_lowering(_function_p, mlir.lower_fun(_standard_form, multiple_results=False))
mlir.register_lowering(_function_p, mlir.lower_fun(_cpu_form, multiple_results=False), platform="cpu")
