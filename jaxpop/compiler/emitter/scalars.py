"""JAX's elementwise primitives, on one element. Corner cases follow XLA."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxpop.compiler.emitter import elementary, special
from jaxpop.compiler.emitter.ir import BOOL, Unsupported, Value


class Complex(NamedTuple):
    real: Value
    imag: Value

    @property
    def varying(self) -> bool:
        return self.real.varying or self.imag.varying


def maximum(a: Value, b: Value, larger: Callable[[Value, Value], Value] = operator.gt) -> Value:
    """NaN wins."""
    if a.dtype.kind != "f":
        return larger(a, b).select(a, b) if a.dtype == BOOL else a.apply("max" if larger is operator.gt else "min", b)
    if b.known is not None or a.region.depth > b.region.depth:
        a, b = b, a  # so that the test for NaN is on the one that need not be tested at every step
    picked = larger(a, b).select(a, b)
    return picked if a.known is not None and not math.isnan(a.known) else a.is_nan().select(a, picked)


def minimum(a: Value, b: Value) -> Value:
    return maximum(a, b, operator.lt)


def convert(x: Value, dtype: np.dtype) -> Value:
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.cast(dtype)
    info = np.iinfo(dtype)
    inside = (x > float(info.min)).select(x, (x <= float(info.min)).select(x.like(float(info.min)), 0))
    beyond = x >= float(info.max + 1)
    return beyond.select(info.max, beyond.select(0, inside).cast(dtype))


def _divide(a: Value, b: Value, op: str) -> Value:
    if a.dtype.kind == "f":
        return a / b if op == "div" else elementary.remainder(a, b)
    overflows = a.equals(np.iinfo(a.dtype).min) & b.equals(-1) if a.dtype.kind == "i" else b.equals(0)
    result = a.apply(op, (b.equals(0) | overflows).select(1, b))
    return b.equals(0).select(-1 if op == "div" else a, result)


def _shift(a: Value, b: Value, op: str) -> Value:
    bits = 8 * a.dtype.itemsize
    beyond = (b >= bits) | (b < 0)
    shifted = a.apply(op, beyond.select(bits - 1, b))
    return shifted if op == "ashr" else beyond.select(0, shifted)


def _integer_power(x: Value | Complex, y: int) -> Value | Complex:
    multiply: Callable[..., Value | Complex] = _complex_product if isinstance(x, Complex) else operator.mul
    one = Complex(x.real.like(1), x.real.like(0)) if isinstance(x, Complex) else x.like(1)
    factors = []
    for bit in reversed(f"{abs(y):b}"):
        factors += [x] * int(bit)
        x = multiply(x, x)
    power = functools.reduce(multiply, factors) if factors else one
    return power if y >= 0 else apply("div", [one, power], {})


def _power(x: Value, y: Value) -> Value:
    if x.dtype.kind != "f":
        raise Unsupported("pow of integers")
    return elementary.power(x, y.cast(x.dtype))


def _polynomial(x: Value, *coefficients: Value) -> Value:
    """The constant term comes first."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _round(x: Value, rounding_method: int) -> Value:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return x.apply("roundeven")
    whole = x.apply("trunc")
    return (abs(x - whole) >= 0.5).select(whole + x.like(1).apply("copysign", x), whole)


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    return functools.reduce(lambda rest, n: (which >= n).select(cases[n], rest), range(1, len(cases)), cases[0])


def _bitcast(x: Value, new_dtype: np.dtype) -> Value:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("bitcast between sizes")
    return x.view(new_dtype)


def _vector_function(x: Value, name: str, exponent: float) -> Value:
    """The primitive of `compiler.vector_math`."""
    if name != "pow":
        return elementary.exp_of_normal(x) if name == "exp" else getattr(elementary, name)(x)
    whole = int(abs(exponent))
    value = _integer_power(x, whole)
    assert isinstance(value, Value)
    if whole != abs(exponent):
        value = abs(x.equals(-math.inf).select(math.inf, value * x.apply("sqrt")))  # pow(-0.0, 0.5) is +0.0
    return value if exponent > 0 else 1 / value


def _in_total_order(op: str) -> Callable[[Value, Value], Value]:
    """As for sorting: -0.0 comes before 0.0, and NaN last."""

    def key(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        bits = x.view(np.dtype(f"int{8 * x.dtype.itemsize}"))
        return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)

    return lambda a, b: key(a).apply(op, key(b))


def _product(a: Value, b: Value) -> Value:
    """As in XLA, `(x > 0) * log(x)` is 0 where the condition fails, and not NaN."""
    for switch, other in ((a, b), (b, a)):
        if switch.op == "cast" and switch.args[0].dtype == BOOL:
            return switch.args[0].select(other, 0)
    return a & b if a.dtype == BOOL else a * b


def _plain(op: str) -> Callable[..., Value]:
    return lambda first, *rest: first.apply(op, *rest)


_REAL: dict[str, Callable[..., Value | Complex]] = {
    **{name: _plain(name) for name in ("sub", "and", "or", "xor", "lt", "le", "gt", "ge", "eq", "ne")},
    **{f"{name}_to": _in_total_order(name) for name in ("lt", "le", "eq")},
    **{name: _plain(name) for name in ("sqrt", "floor", "ceil")},
    **{name: getattr(elementary, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p", "cbrt")},
    **{name: getattr(elementary, name) for name in ("sin", "cos", "tan", "atan2")},
    **{name: getattr(special, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "logistic")},
    **{
        name: getattr(special, name) for name in ("asin", "acos", "atan", "erf", "erfc", "erf_inv", "lgamma", "digamma")
    },
    **dict.fromkeys(("add", "add_any"), lambda a, b: a | b if a.dtype == BOOL else a + b),
    "mul": _product,
    "div": functools.partial(_divide, op="div"),
    "rem": functools.partial(_divide, op="rem"),
    "pow": _power,
    "integer_pow": _integer_power,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    **dict.fromkeys(("fma", "fmuladd"), Value.fma),
    "polynomial": _polynomial,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "neg": operator.neg,
    "abs": abs,
    "not": operator.invert,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(low, x), high),
    "sign": lambda x: (x > 0).select(1, (x < 0).select(-1, x)),
    "round": _round,
    "is_finite": lambda x: abs(x) < math.inf,
    "select_n": _select,
    "shift_left": functools.partial(_shift, op="shl"),
    "shift_right_logical": functools.partial(_shift, op="lshr"),
    "shift_right_arithmetic": functools.partial(_shift, op="ashr"),
    "population_count": _plain("ctpop"),
    "convert_element_type": lambda x, new_dtype: convert(x, np.dtype(new_dtype)),
    "bitcast_convert_type": _bitcast,
    "complex": Complex,
    "jaxpop_function": _vector_function,
}
ELEMENTWISE = frozenset((*_REAL, "real", "imag", "conj"))
# The parameters that bear on a result. The others are hints about accuracy, sharding and weak types.
_PARAMETERS = frozenset(("y", "rounding_method", "new_dtype", "name", "exponent"))


def _complex_product(a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _complex_quotient(a: Complex, b: Complex) -> Complex:
    """By Smith's method, which does not overflow on the way."""
    flat = abs(b.real) >= abs(b.imag)
    large = flat.select(b.real, b.imag)
    small = flat.select(b.imag, b.real)
    ratio = small / large
    size = large + small * ratio
    real = flat.select(a.real + a.imag * ratio, a.real * ratio + a.imag)
    imag = flat.select(a.imag - a.real * ratio, a.imag * ratio - a.real)
    by_zero = b.real.equals(0) & b.imag.equals(0)
    return Complex(*(by_zero.select(own, part) / by_zero.select(0, size) for own, part in zip(a, (real, imag))))


def _complex_size(z: Complex) -> Value:
    large = maximum(abs(z.real), abs(z.imag))
    small = minimum(abs(z.real), abs(z.imag))
    ratio = small.equals(large).select(1, small / large)
    return large * ratio.fma(ratio, 1).apply("sqrt")


def _complex_exp(z: Complex) -> Complex:
    size = elementary.exp(z.real)
    return Complex(size * elementary.cos(z.imag), z.imag.equals(0).select(z.imag, size * elementary.sin(z.imag)))


_COMPLEX: dict[str, Callable[..., Value | Complex]] = {
    **dict.fromkeys(("add", "add_any"), lambda a, b: Complex(*map(operator.add, a, b))),
    "sub": lambda a, b: Complex(*map(operator.sub, a, b)),
    "neg": lambda z: Complex(-z.real, -z.imag),
    "conj": lambda z: Complex(z.real, -z.imag),
    "mul": _complex_product,
    "square": lambda z: _complex_product(z, z),
    "div": _complex_quotient,
    "integer_pow": _integer_power,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "abs": _complex_size,
    "exp": _complex_exp,
    "eq": lambda a, b: a.real.equals(b.real) & a.imag.equals(b.imag),
    "ne": lambda a, b: ~(a.real.equals(b.real) & a.imag.equals(b.imag)),
    "select_n": lambda which, *cases: Complex(*(_select(which, *parts) for parts in zip(*cases))),
}


def apply(name: str, args: list[Value | Complex], params: dict[str, object]) -> Value | Complex:
    settings = {key: params[key] for key in _PARAMETERS.intersection(params)} if params else params
    last = args[-1]
    if name == "convert_element_type" and np.dtype(dtype := settings["new_dtype"]).kind == "c":  # type: ignore[call-overload]
        parts = last if isinstance(last, Complex) else (last, last.like(0))
        return Complex(*(part.cast(np.finfo(dtype).dtype) for part in parts))  # type: ignore[call-overload]
    if name == "convert_element_type" and isinstance(last, Complex):
        return apply(name, [last.real], params)
    table = _COMPLEX if isinstance(last, Complex) or isinstance(args[0], Complex) else _REAL
    if name not in table:
        raise Unsupported(f"{name} of complex numbers")
    return table[name](*args, **settings)
