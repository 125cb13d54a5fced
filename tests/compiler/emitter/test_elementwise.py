"""Every elementwise primitive: against XLA at its special values, and against long doubles or SciPy elsewhere."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxpop.compiler import vector_math
from jaxpop.compiler.emitter.scalars import ELEMENTWISE
from tests.emitted import assert_same_as_xla, by_xla, emitted

SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 2.5, -3.5, 1e-30, -1e-30, 1e30, -1e30, np.inf, -np.inf, np.nan]
FLOATS = pytest.mark.parametrize("dtype", [np.float64, np.float32])
WIDE = np.longdouble


def decades(random, low, high, signed=True):
    return 10 ** random.uniform(low, high, 4000) * (random.choice([-1, 1], 4000) if signed else 1)


def ordinary(random, dtype):
    return np.concatenate([random.uniform(-8, 8, 4000), decades(random, -12, np.log10(np.log(np.finfo(dtype).max)))])


def positive(random, dtype):
    decade = np.log10(np.finfo(dtype).max) - 1
    return np.concatenate([decades(random, -decade, decade, False), 1 + decades(random, -7, 0)])


def anything(random, dtype):
    return np.concatenate([ordinary(random, dtype), positive(random, dtype), -positive(random, dtype)])


def within_one(random, dtype):
    return np.concatenate([random.uniform(-1, 1, 4000), decades(random, -12, 0), 1 - decades(random, -7, 0, False)])


def in_double(function):
    return lambda x: function(x.astype(float))


# The reference, the arguments, and the error allowed in units of the last digit.
ACCURACY = {
    "exp": (np.exp, ordinary, 2),
    "exp2": (np.exp2, ordinary, 2),
    "expm1": (np.expm1, ordinary, 2.5),
    "log": (np.log, positive, 2),
    "log1p": (np.log1p, lambda *a: np.concatenate([positive(*a), within_one(*a)]), 2),
    "sin": (np.sin, ordinary, 2),
    "cos": (np.cos, ordinary, 2),
    "tan": (np.tan, ordinary, 4),
    "atan": (np.arctan, anything, 3),
    "asin": (np.arcsin, within_one, 4),
    "acos": (np.arccos, within_one, 4),
    "sinh": (np.sinh, ordinary, 4),
    "cosh": (np.cosh, ordinary, 4),
    "tanh": (np.tanh, anything, 4),
    "asinh": (np.arcsinh, anything, 4),
    "acosh": (np.arccosh, lambda *a: 1 + positive(*a), 4),
    "atanh": (np.arctanh, within_one, 4),
    "cbrt": (np.cbrt, anything, 2),
    "sqrt": (np.sqrt, positive, 0.51),
    "rsqrt": (lambda x: 1 / np.sqrt(x), positive, 2),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), ordinary, 4),
    "erf": (in_double(special.erf), ordinary, 6),
    "erfc": (
        lambda x: np.where(x > 1, np.exp(-x * x) * in_double(special.erfcx)(x), in_double(special.erfc)(x)),
        ordinary,
        16,
    ),
    "erf_inv": (in_double(special.erfinv), within_one, 8),
}
ROUGH = ["lgamma", "digamma"]
EXACT = ["neg", "abs", "sign", "floor", "ceil", "round", "is_finite", "square"]
BINARY = ["add", "sub", "mul", "div", "rem", "max", "min", "lt", "le", "gt", "ge", "eq", "ne"]
BITWISE = ["shift_left", "shift_right_logical", "shift_right_arithmetic"]


def units_of_last_digit(ours, exact):
    normal = np.isfinite(ours) & (np.abs(exact) > 4 * np.finfo(ours.dtype).tiny)
    assert normal.mean() > 0.5
    return (np.abs(ours - exact)[normal] / np.spacing(np.abs(exact[normal]).astype(ours.dtype))).max()


def test_no_primitive_is_left_untested():
    elsewhere = "pow atan2 integer_pow clamp select_n convert_element_type bitcast_convert_type and or xor not add_any"
    elsewhere += " population_count complex real imag conj jaxpop_function lt_to le_to eq_to"
    elsewhere += " log2 one_minus_square polynomial fma fmuladd"
    assert {*ACCURACY, *ROUGH, *EXACT, *BINARY, *BITWISE, *elsewhere.split()} == ELEMENTWISE


@FLOATS
@pytest.mark.parametrize("name", ACCURACY)
def test_accuracy(name, dtype):
    reference, arguments, allowed = ACCURACY[name]
    x = arguments(np.random.default_rng(0), dtype).astype(dtype)
    (ours,) = emitted(getattr(lax, name), [x])
    with np.errstate(all="ignore"):
        exact = reference(x.astype(WIDE))
        np.testing.assert_array_equal(np.isfinite(ours), np.isfinite(exact.astype(dtype)))
        assert units_of_last_digit(ours, exact) <= allowed


@FLOATS
def test_special_values(dtype):
    names = [*ACCURACY, *ROUGH, *EXACT]
    x = np.array(SPECIAL, dtype)

    def function(x):
        return [*(getattr(lax, name)(x) for name in names), jnp.round(x), *(lax.integer_pow(x, n) for n in (-3, 0, 5))]

    eps = np.finfo(dtype).eps
    for name, ours, theirs in zip(
        [*names, "even", -3, 0, 5], emitted(function, [x]), by_xla(function, [x]), strict=True
    ):
        if name == "digamma":  # at its pole XLA has NaN in JAX 0.10, and SciPy's answer later
            theirs = np.where(x == 0, np.copysign(np.inf, -x), theirs)
        np.testing.assert_allclose(
            ours,
            theirs,
            rtol=50 * eps,
            atol=eps * (50 * (name in ROUGH) + (name in ("sin", "cos", "tan"))),
            err_msg=name,
        )
        if name in ("sin", "tanh", "expm1", "log1p", "atan", "sqrt", "sign", "round"):
            np.testing.assert_array_equal(np.signbit(ours[:2]), [False, True], name)


@FLOATS
def test_special_pairs(dtype):
    x, y = np.array(list(itertools.product(SPECIAL, repeat=2)), dtype).T
    names = [*BINARY, "pow", "atan2"]
    rtol = 4 * np.finfo(dtype).eps
    assert_same_as_xla(lambda x, y: [getattr(lax, name)(x, y) for name in names], [x, y], rtol=rtol, atol=0)
    assert_same_as_xla(lambda x, y: [lax.clamp(dtype(-1), x, y), lax.max(x, dtype(0)), lax.min(dtype(0), x)], [x, y])


@FLOATS
def test_powers_angles_and_remainders(dtype):
    random = np.random.default_rng(1)
    x = positive(random, dtype).astype(dtype)
    x = x[x != 1]
    y = (random.uniform(-1, 1, len(x)) * np.log(np.finfo(dtype).max / 8) / np.log(x)).astype(dtype)
    z = (y * random.choice([1e-3, 1, 1e3], len(x))).astype(dtype)
    power, angle, left = emitted(lambda x, y, z: (x**y, lax.atan2(y, z * x), lax.rem(x, y)), [x, y, z])
    assert units_of_last_digit(power, x.astype(WIDE) ** y) <= 3
    with np.errstate(all="ignore"):
        normal = np.abs(z * x) > np.finfo(dtype).tiny
        assert units_of_last_digit(angle[normal], np.arctan2(y.astype(WIDE), z * x)[normal]) <= 3
    np.testing.assert_array_equal(left, np.fmod(x, y))


@FLOATS
def test_huge_angles(dtype):
    x = anything(np.random.default_rng(2), dtype).astype(dtype)
    for ours, exact in zip(emitted(lambda x: (jnp.sin(x), jnp.cos(x)), [x]), (np.sin, np.cos)):
        np.testing.assert_allclose(ours, exact(x.astype(float)), rtol=0, atol=8 * np.finfo(dtype).eps)


@FLOATS
def test_functions_that_only_later_versions_of_jax_have_primitives_for(dtype):
    def function(x):
        slopes = [jax.grad(each)(x) for each in (jnp.tanh, jnp.arcsin, lax.erf)]
        fused = [getattr(lax, name)(x, x, dtype(2)) for name in ("fma", "fmuladd") if hasattr(lax, name)]
        return [jnp.log2(x), jnp.sinc(x), jnp.polyval(jnp.array([2, -1, 3], dtype), x), *slopes, *fused]

    x = np.concatenate([SPECIAL, np.random.default_rng(4).uniform(-3, 3, 100)]).astype(dtype)
    eps = np.finfo(dtype).eps
    assert_same_as_xla(function, [x], rtol=50 * eps, atol=8 * eps)
    if hasattr(lax, "log2_p"):
        powers = np.arange(-100, 100)
        np.testing.assert_array_equal(emitted(jnp.log2, [2.0 ** powers.astype(dtype)])[0], powers)


def test_the_gamma_functions():
    random = np.random.default_rng(3)
    x = np.concatenate([random.uniform(-30, 30, 4000), decades(random, -200, 200, False)])
    logarithm, slope = emitted(lambda x: (lax.lgamma(x), lax.digamma(x)), [x])
    np.testing.assert_allclose(logarithm, special.gammaln(x), rtol=1e-14, atol=2e-14)
    np.testing.assert_allclose(slope, special.digamma(x), rtol=1e-12, atol=1e-12)


@FLOATS
def test_the_rewritten_functions(dtype):
    def function(x):
        powers = [vector_math.power(x, exponent) for exponent in vector_math.CHEAP_POWERS]
        return [*powers, *(getattr(vector_math, name)(x) for name in ("log", "sin", "cos"))]

    x = np.array([value for value in SPECIAL if abs(value) != 1e30], dtype)  # huge angles have a test of their own
    assert_same_as_xla(function, [x], rtol=4 * np.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64])
def test_integers(dtype):
    info = np.iinfo(dtype)
    values = np.array(
        [0, 1, 2, 7, info.bits - 1, info.bits, info.max, info.min, *([-1, -7] if info.min else [])], dtype
    )
    x, y = (part.ravel() for part in np.meshgrid(values, values))

    def function(x, y):
        binary = [getattr(lax, name)(x, y) for name in (*BINARY, *BITWISE)]
        casts = [x.astype(other) for other in (bool, np.int16, np.uint32, np.int64, np.float32, float)]
        return [*binary, *casts, x & y, x | y, x ^ y, ~x, -x, jnp.sign(x), abs(x), x**3, lax.population_count(x)]

    assert_same_as_xla(function, [x, y])


@FLOATS
def test_conversions_and_selections(dtype):
    def function(x, which):
        casts = [
            x.astype(other) for other in (bool, np.int8, np.int32, np.uint32, np.int64, np.uint64, np.float32, float)
        ]
        bits = lax.bitcast_convert_type(jnp.abs(x), f"int{np.finfo(dtype).bits}")
        a = x > 0
        b = which > 0
        return [*casts, bits, lax.select_n(which, x, -x, 2 * x), a & b, a | b, a ^ b, ~a, a > b, lax.max(a, b), a * x]

    x = np.array([*SPECIAL, 2**31, -(2**31), 127.9, -128.9, 2**63], dtype)
    assert_same_as_xla(function, [x, np.arange(len(x), dtype=np.int32) % 3])


def test_complex_numbers():
    def function(a, b, c, d):
        z = a + 1j * b
        w = lax.complex(c, d)
        results = [z + w, z - w, z * w, z / w, -z, z**3, z**-2, jnp.conj(z), jnp.exp(z), jnp.where(a > 0, z, w)]
        return [abs(z), z == w, *(part for value in results for part in (value.real, value.imag))]

    assert_same_as_xla(function, list(np.random.default_rng(4).normal(size=(4, 50))))


def test_a_product_that_is_read_twice_is_rounded_once():
    x, y = np.random.default_rng(5).uniform(0, 1, (2, 100))
    (left,) = emitted(lambda x, y: x * y - jnp.minimum(y * x, 2), [x, y])
    assert not left.any()


def test_subnormal_numbers_are_flushed_in_the_kernel_alone():
    (small,) = emitted(lambda x: x * 1e-10, [np.array([1e-300])])
    assert small == 0 and np.float64(1e-300) * 1e-10 > 0
