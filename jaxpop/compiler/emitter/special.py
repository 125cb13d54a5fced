"""Hyperbolic and inverse functions, and those of probability, from the elementary ones."""

import functools
import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from jaxpop.compiler.emitter.elementary import atan2, cos, economised, exp, expm1, log, log1p, polynomial, sin
from jaxpop.compiler.emitter.ir import Value

_STIRLING_FROM = 10  # where eight terms of Stirling's series reach round-off
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_ERFC_CENTRE = 3.0  # of the map from [0, inf) to [-1, 1) on which erfc is fitted
_ERFC_ZERO = 28  # from where erfc underflows
_NEWTON_STEPS = 3  # of third order, from a guess with three digits


def _signed(size: Value, x: Value) -> Value:
    return size.apply("copysign", x)


def _huge(x: Value) -> Value:
    """Whether 1 is lost beside x squared."""
    return abs(x) > 1 / math.sqrt(np.finfo(x.dtype).eps)


def _half_exp(x: Value) -> Value:
    """exp(x) / 2, which is finite a little further than exp(x)."""
    root = exp(0.5 * x)
    return (0.5 * root) * root


def sinh(x: Value) -> Value:
    excess = expm1(abs(x))
    return _signed((abs(x) > 20).select(_half_exp(abs(x)), 0.5 * (excess + excess / (excess + 1))), x)


def cosh(x: Value) -> Value:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    excess = expm1(-2 * abs(x))
    return _signed(excess / (2 + excess), x)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def atan(x: Value) -> Value:
    return atan2(x, x.like(1))


def _other_side(x: Value) -> Value:
    return ((1 - x) * (1 + x)).apply("sqrt")


def asin(x: Value) -> Value:
    return atan2(x, _other_side(x))


def acos(x: Value) -> Value:
    return atan2(_other_side(x), x)


def asinh(x: Value) -> Value:
    size = abs(x)
    argument = _huge(x).select(size, size + size * size / (1 + size.fma(size, 1).apply("sqrt")))
    return _signed(log1p(_huge(x).select(argument - 1, argument)) + _huge(x).select(x.like(math.log(2)), 0), x)


def acosh(x: Value) -> Value:
    excess = x - 1
    argument = _huge(x).select(excess, excess + (excess * (x + 1)).apply("sqrt"))
    return (x < 1).select(math.nan, log1p(argument) + _huge(x).select(x.like(math.log(2)), 0))


def atanh(x: Value) -> Value:
    return _signed((abs(x) > 1).select(math.nan, 0.5 * log1p(2 * abs(x) / (1 - abs(x)))), x)


@functools.cache
def _erfc_coefficients(degree: int) -> list[float]:
    """Of (1 + 2x) exp(x²) erfc(x), which is nearly constant (Shepherd and Laframboise, "Chebyshev approximation of
    (1 + 2x) exp(x²) erfc x in 0 ≤ x < ∞")."""

    def scaled(t: np.ndarray) -> np.ndarray:
        x = _ERFC_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    points = np.cos(np.pi * (np.arange(2000) + 0.5) / 2000)  # many, so that their own round-off averages out
    fit = Chebyshev.fit(points, scaled(points), degree, domain=(-1, 1))
    fit += Chebyshev.fit(points, scaled(points) - fit(points), degree, domain=(-1, 1))
    # Rounded, so that every machine emits the same numbers whatever its linear algebra does to the last digits.
    return [*map(float, Chebyshev(np.round(fit.coef, 16)).convert(kind=Polynomial).coef)]


def erfc(x: Value) -> Value:
    size = (abs(x) > _ERFC_ZERO).select(_ERFC_ZERO, abs(x))
    square = size * size
    fitted = polynomial(
        (size - _ERFC_CENTRE) / (size + _ERFC_CENTRE), _erfc_coefficients(23 if x.dtype.itemsize == 8 else 10)
    )
    tail = exp(-square, (-size).fma(size, square)) * (fitted / size.fma(2, 1))
    return (x < 0).select(2 - tail, tail)


def erf(x: Value) -> Value:
    series = tuple(2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(22))
    near_zero = x * polynomial(x * x, economised(series, 0, 1, 12 if x.dtype.itemsize == 8 else 7))
    return (abs(x) < 1).select(near_zero, _signed(1 - erfc(abs(x)), x))


def erf_inv(x: Value) -> Value:
    """Halley's method, from the approximation of Winitzki, "A handy approximation for the error function and its
    inverse"."""
    size = abs(x)
    shape = 0.147
    logarithm = log1p(-size) + log1p(size)
    middle = 2 / (math.pi * shape) + 0.5 * logarithm
    root = ((middle * middle - logarithm / shape).apply("sqrt") - middle).apply("sqrt")
    root = (size < 0.01).select(size * (math.sqrt(math.pi) / 2), root)

    def improve(_: Value, values: list[Value]) -> list[Value]:
        (root,) = values
        miss = (size < 0.5).select(erf(root) - size, (1 - size) - erfc(root))
        step = miss * exp(root * root) * (math.sqrt(math.pi) / 2)
        return [root - step / step.fma(root, 1)]

    (root,) = x.builder.repeat(_NEWTON_STEPS, improve, [root], [x.varying])
    return _signed(size.equals(1).select(math.inf, root), x)


def _reflected(x: Value) -> tuple[Value, Value, Value]:
    """Whether x is below 1/2, where the series need 1 - x instead; that argument; and π times x's fraction."""
    below = x < 0.5
    return below, below.select(1 - x, x), math.pi * (x - x.apply("roundeven"))


def lgamma(x: Value) -> Value:
    below, z, angle = _reflected(x)
    small = z < _STIRLING_FROM
    product = functools.reduce(Value.__mul__, [z + n for n in range(1, _STIRLING_FROM)], z)
    shifted = small.select(z + _STIRLING_FROM, z)
    series = [number / ((2 * n + 2) * (2 * n + 1)) for n, number in enumerate(_BERNOULLI)]
    value = (shifted - 0.5) * (log(shifted) - 1) + (math.log(2 * math.pi) - 1) / 2
    value += polynomial(1 / (shifted * shifted), series) / shifted - small.select(log(product), 0)
    value = (z.equals(1) | z.equals(2)).select(0, value)
    return abs(x).equals(math.inf).select(math.inf, below.select(log(math.pi / abs(sin(angle))) - value, value))


def digamma(x: Value) -> Value:
    below, z, angle = _reflected(x)
    small = z < _STIRLING_FROM
    steps = functools.reduce(Value.__add__, [1 / (z + n) for n in reversed(range(_STIRLING_FROM))])
    shifted = small.select(z + _STIRLING_FROM, z)
    inverse_square = 1 / (shifted * shifted)
    series = [number / (2 * n + 2) for n, number in enumerate(_BERNOULLI)]
    value = log(shifted) - 0.5 / shifted - inverse_square * polynomial(inverse_square, series) - small.select(steps, 0)
    reflected = angle.equals(0).select(math.nan, value - math.pi * cos(angle) / sin(angle))
    return x.equals(0).select(-1 / x, below.select(reflected, value))
